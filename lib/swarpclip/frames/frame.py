"""One input image with everything that goes with it."""

from dataclasses import dataclass, replace

from swarpclip.arrays import Box
from swarpclip.formats.fits.cards import Header
from swarpclip.formats.fits.hdus import Plane
from swarpclip.formats.suite.outliers import FrameRecord
from swarpclip.formats.swarp.config import Config
from swarpclip.frames.flags import FlagPlane
from swarpclip.frames.metadata import lenient_number
from swarpclip.frames.provenance import MaskOrigin
from swarpclip.geometry.astrometry import Astrometry
from swarpclip.geometry.grid import Grid


@dataclass(frozen=True)
class FileOptions:
    """The keywords that may differ from file to file."""

    weight_type: str
    weight_threshold: float | None
    rescale_weights: bool
    interpolate: bool
    subtract_sky: bool
    sky_type: str
    sky_default: float
    mesh_size: int
    filter_size: int
    filter_threshold: float
    projection_error: float

    @classmethod
    def of(cls, config: Config, index: int) -> "FileOptions":
        return cls(
            weight_type=config.nth("WEIGHT_TYPE", index),
            weight_threshold=config.nth("WEIGHT_THRESH", index),
            rescale_weights=config.nth("RESCALE_WEIGHTS", index),
            interpolate=config.nth("INTERPOLATE", index),
            subtract_sky=config.nth("SUBTRACT_BACK", index) and (config["RESAMPLE"] or not config.as_swarp),
            sky_type=config.nth("BACK_TYPE", index),
            sky_default=config.nth("BACK_DEFAULT", index),
            mesh_size=config.nth("BACK_SIZE", index),
            filter_size=config.nth("BACK_FILTERSIZE", index),
            filter_threshold=config["BACK_FILTTHRESH"],
            projection_error=config.nth("PROJECTION_ERR", index),
        )


@dataclass(frozen=True)
class Frame:
    """Gain and saturation are in the frame's own counts, before `flux_scale`; a gain of 0 means no source noise."""

    file: str  # As the user wrote it, less any [selector].
    file_index: int
    image: Plane
    weight: Plane | None
    mask: Plane | None
    head: str | None
    astrometry: Astrometry  # Its system is None if the frame has no celestial WCS.
    options: FileOptions
    flux_scale: float
    gain: float
    saturation: float
    exposure: float
    start: float | None  # Modified Julian date.
    resampled: bool  # Whether this is a second stage, and the frame comes from a first: ours or SWarp's.
    cards: Header  # The few cards needed later: COPY_KEYWORDS, those of a first stage, and those of its photometry.
    extra_axes: tuple[int, Header]
    scaled: bool = False  # Whether its flux scale was given, and is not 1 for want of one.
    mask_origin: MaskOrigin | None = None  # If the mask is one of maskmap's.
    selector: str = ""  # What stood in brackets after the name.
    registered: bool = False  # Whether its text header places it, on the sky or in pixel coordinates.
    flags: FlagPlane | None = None
    convention: str = ""  # The archive's, if WEIGHT_TYPE AUTO has followed one; `options` have the real WEIGHT_TYPE.
    source_noise: bool = False  # Whether that convention says that its map includes the sources' own noise.
    saturation_known: bool = False  # Whether a card or the user gave `saturation`; SWarp's default is no real level.
    unit: str = ""  # Of its values after `flux_scale`, as astropy spells it; empty if unknown.
    zero_point: float | None = None  # The magnitude of a flux of 1, after `flux_scale`.
    area_correction: str = "FIXED"  # FSCALASTRO_TYPE; NONE for a surface brightness, unless the user gave another.
    centre_share: float = 1.0  # The area of its central pixel, over that of the pixel that its values are fluxes in.
    middle: float | None = None  # Of the exposure, as a modified Julian date.

    @property
    def name(self) -> str:
        return self.image.name

    @property
    def shape(self) -> tuple[int, int]:
        return self.image.shape

    @property
    def grid(self) -> Grid:
        return Grid(self.astrometry, self.image.shape)

    @property
    def paths(self) -> list[str]:
        """Every file that is read for it."""
        planes = [
            plane.path for plane in (self.image, self.weight, self.mask, self.flags and self.flags.plane) if plane
        ]
        return [*planes, self.head] if self.head else planes

    @property
    def stated_saturation(self) -> float:
        """The level of saturated pixels as the file holds them; 0 if unknown."""
        subtracted = self.resampled and self.cards.get("BACKSUBF") is True
        sky = (lenient_number(self.cards, "BACKMEAN") or 0.0) if subtracted else 0.0
        return max(self.saturation - sky, 0.0) if self.saturation_known else 0.0

    def record(self, footprint: Box) -> FrameRecord:
        """Its entry in an outlier table, with the image, the weight map and the flags."""
        record = FrameRecord(self.file, self.image.hdu, self.shape, self.astrometry.cards, footprint)
        record = replace(record, layer=self.image.layer, saturation_level=self.stated_saturation)
        if flags := self.flags:
            record = replace(record, flag_path=flags.plane.path, flag_hdu=flags.plane.hdu, flag_layer=flags.plane.layer)
            record = replace(record, flag_bits=flags.bad, flag_coded=flags.coded)
        if self.weight is None:
            return record
        return replace(
            record,
            weight_path=self.weight.path,
            weight_hdu=self.weight.hdu,
            weight_layer=self.weight.layer,
            weight_type=self.options.weight_type,
            weight_threshold=self.options.weight_threshold,
        )
