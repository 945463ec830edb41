"""The text headers that matchframes writes: SCAMP's form, one card to a line and END after each block."""

from collections.abc import Sequence
from typing import NamedTuple

from swarpclip.formats.fits import cards
from swarpclip.formats.fits.cards import Card, Header
from swarpclip.formats.text import read_text
from swarpclip.limits import MAX_HEAD_BYTES

_SIGNATURE = "HISTORY   Solution by matchframes, of swarp-clip"
_KEPT = "COMMENT   Kept from the earlier text header:"


class Block(NamedTuple):
    """What was solved for one image, and the cards of someone else's text header that stay in force."""

    solved: Sequence[Card]
    kept: Header


def format_blocks(blocks: Sequence[Block]) -> bytes:
    lines = []
    for solved, kept in blocks:
        lines += [_SIGNATURE, *map(cards.format_card, solved)]
        lines += [_KEPT, *map(cards.format_card, cards.as_cards(kept))] if kept else []
        lines.append("END     ")
    return "".join(f"{card}\n" for line in lines for card in cards.split_cards(line)).encode("ascii")


def kept_blocks(path: str) -> list[Header] | None:
    """Each block's kept cards; None if matchframes did not write the file."""
    lines = [line.rstrip() for line in read_text(path, MAX_HEAD_BYTES).split("\n")]
    if lines[0] != _SIGNATURE:
        return None
    blocks = "\n".join(lines).split(_SIGNATURE)[1:]
    return [cards.parse_cards(block.partition(_KEPT)[2].split("\n"), last_wins=True) for block in blocks]
