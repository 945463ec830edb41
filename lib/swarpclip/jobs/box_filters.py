"""Box filters from a configuration, for the mask and the PSF test alike."""

from collections.abc import Sequence

from swarpclip.errors import blaming
from swarpclip.formats.swarp.config import Config
from swarpclip.masking.thresholds import PAPER_FILTERS, BoxFilter, choose_filters


def configured_filters(config: Config, boxes: Sequence[int] | None = None) -> tuple[BoxFilter, ...]:
    """The filters that a configuration sets, or the paper's. `boxes` stands in for a missing MASK_BOXES."""
    own_boxes, nsigma, counts = (config[name] or None for name in ("MASK_BOXES", "MASK_NSIGMA", "MASK_COUNTS"))
    if not (own_boxes or nsigma or counts):
        return PAPER_FILTERS
    with blaming(", ".join(config.files) or "the configuration"):
        return choose_filters(own_boxes or boxes, nsigma, counts)
