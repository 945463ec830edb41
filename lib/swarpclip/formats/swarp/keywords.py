"""Every configuration keyword: the one source for parsing, for `swarp-clip -dd` and for the manual page."""

import math
from typing import Literal, NamedTuple

from swarpclip.formats.wcs.codes import PROJECTIONS
from swarpclip.limits import MAX_OUTPUT_SIDE, MAX_OVERSAMPLING

Kind = Literal["bool", "int", "float", "text", "choice"]
Arity = Literal["one", "file", "axis", "list"]

# By RESAMPLING_TYPE.
KERNEL_TAPS = {"NEAREST": 1, "BILINEAR": 2, "LANCZOS2": 4, "LANCZOS3": 6, "LANCZOS4": 8, "KAISER4": 8, "DRIZZLE": 2}

COMBINE_TYPES = (
    "CLIPPED FILTERED WEIGHTED MEDIAN AVERAGE SUM MIN MAX CHI_OLD CHI-MODE CHI-MEAN "
    "WEIGHTED_WEIGHT MEDIAN_WEIGHT AND OR NAND NOR"
)


class Keyword(NamedTuple):
    """`arity` is one value, one per input file, one per axis, or a free list. `short` ones are printed by -d."""

    name: str
    kind: Kind
    default: str
    help: str
    arity: Arity = "one"
    choices: str = ""
    low: float = -math.inf
    high: float = math.inf
    short: bool = False


K = Keyword
_UNUSED = "Accepted for SWarp's sake, without effect: "

# fmt: off
SECTIONS: dict[str, tuple[Keyword, ...]] = {
    "Output": (
        K("IMAGEOUT_NAME", "text", "coadd.fits", "The stack", short=True),
        K("WEIGHTOUT_NAME", "text", "coadd.weight.fits", "Its weight map: inverse variance, 0 where there is no data",
          short=True),
        K("COUNTOUT_NAME", "text", "", "If set, a map of the number of frames used in each pixel"),
        K("EMPTY_VALUE", "choice", "ZERO", "What the stack holds where there is no data", choices="ZERO NAN"),
        K("BLANK_BADPIXELS", "bool", "N", "Only under the name swarp: N leaves a frame's own value where the weight is "
          "0. Otherwise such pixels always hold EMPTY_VALUE"),
        K("HEADER_ONLY", "bool", "N", "Write only the header of the stack", short=True),
        K("HEADER_SUFFIX", "text", ".head", "Finds the text header of an input, and that of the stack, which fixes "
          "the grid", short=True),
        K("HEADER_DIR", "text", "", "Folder of the inputs' text headers, if they are not beside the inputs"),
        K("HEADER_NAME", "text", "", "Text headers of the inputs, instead of HEADER_SUFFIX", "file"),
        K("HEADEROUT_NAME", "text", "", "Text header to read for the stack, instead of HEADER_SUFFIX"),
        K("TILE_COMPRESS", "bool", "N", "Write NAME.fz instead of NAME: Rice compression, lossy for the stack"),
    ),
    "PSF, errors and flags": (
        K("PSFOUT_NAME", "text", "", "If set, the stack's PSF: a PSFEx model, and what its exact PSF needs"),
        K("PSF_SUFFIX", "text", "", "If set, finds the PSFEx model of an input; otherwise its stars give its PSF"),
        K("RMSOUT_NAME", "text", "", "If set, a map of the sigmas whose sum in quadrature is the error of an aperture"),
        K("VAROUT_NAME", "text", "", "If set, a map of the variance of each single pixel"),
        K("NOISEOUT_NAME", "text", "", "If set, an image of sky noise that went through the same kernel, weights and "
          "masks"),
        K("FLAGOUT_NAME", "text", "", "If set, a map of bits that say what happened to each pixel, with the inputs' "
          "own flags"),
    ),
    "Weights and masks": (
        K("WEIGHT_TYPE", "choice", "NONE", "Source of each pixel's variance; AUTO takes errors and flags from the "
          "planes of an archive's file", "file", "NONE BACKGROUND MAP_RMS MAP_VARIANCE MAP_WEIGHT AUTO", short=True),
        K("RESCALE_WEIGHTS", "bool", "Y", "Scale weight and variance maps to the measured sky noise", "file"),
        K("WEIGHT_SUFFIX", "text", ".weight.fits", "Finds the weight map of an input", short=True),
        K("WEIGHT_IMAGE", "text", "", "Weight maps, instead of WEIGHT_SUFFIX: one for all inputs or one each", "file",
          short=True),
        K("WEIGHT_THRESH", "float", "", "Weights up to this, or variances and RMS from this up, mark bad pixels",
          "file", low=0),
        K("WEIGHT_SKYONLY", "choice", "AUTO", "Where a map includes the sources' own noise, which biases bright stars, "
          "weight by the sky's part of it. AUTO does so under FILTERED and WEIGHT_TYPE AUTO, and otherwise warns",
          choices="AUTO Y N"),
        K("FLAG_SUFFIX", "text", "", "If set, finds the plane of flags of an input; .fits[DQ] is one in the same file"),
        K("FLAG_BITS", "text", "", "The flags that mark bad pixels, as values (4,16 or 20) or names; after ~, all "
          "others. Without it, those of the archive, or else all", "list"),
        K("MASK_SUFFIX", "text", "", "If set, finds the mask of an input (1 = keep, 0 = masked)", short=True),
        K("MASK_DIR", "text", "", "Folder of the masks, if they are not beside the inputs; FILTERED keeps its "
          "masks there"),
    ),
    "Combination": (
        K("COMBINE", "bool", "Y", "N writes the resampled frames and stops", short=True),
        K("COMBINE_TYPE", "choice", "CLIPPED", "How frames are combined; FILTERED clips, masks and takes the "
          "weighted mean of the rest", choices=COMBINE_TYPES, short=True),
        K("CLIP_SIGMA", "float", "4.0", "Reject values further from the median than this many sigma, plus the "
          "allowance", low=0, short=True),
        K("CLIP_AMPFRAC", "float", "0.3", "The allowance for PSF differences, as a share of the median", low=0,
          short=True),
        K("CLIP_NAME", "text", "clipped.tab", "The outlier table that maskmap reads; NONE for no table. FILTERED "
          "keeps one only if this is given", short=True),
        K("CLIP_LISTSIGMA", "float", "2.5", "The table lists values beyond this or CLIP_SIGMA, whichever is lower",
          low=0),
        K("CLIP_WRITELOG", "bool", "N", "Also write SWarp's text log of rejected values"),
        K("CLIP_LOGNAME", "text", "clipped.log", "The text log"),
    ),
    "Astrometry": (
        K("CELESTIAL_TYPE", "choice", "NATIVE", "Coordinates of the stack; NATIVE follows the first frame",
          choices="NATIVE PIXEL EQUATORIAL GALACTIC ECLIPTIC SUPERGALACTIC", short=True),
        K("PROJECTION_TYPE", "choice", "TAN", "Projection of the stack", choices=PROJECTIONS, short=True),
        K("PROJECTION_ERR", "float", "0.001", "Largest error of interpolated coordinates, in pixels; 0 stands "
          "for 1e-6", "file", low=0, high=1, short=True),
        K("CENTER_TYPE", "choice", "ALL", "Cover all frames, their common part, or centre on CENTER", "axis",
          "ALL MOST MANUAL", short=True),
        K("CENTER", "text", "00:00:00.0, +00:00:00.0", "For CENTER_TYPE MANUAL: degrees, or h:m:s and d:m:s", "axis",
          short=True),
        K("PIXELSCALE_TYPE", "choice", "MEDIAN", "Pixel scale: from the frames, PIXEL_SCALE, or fitted to IMAGE_SIZE",
          "axis", "MEDIAN MIN MAX MANUAL FIT", short=True),
        K("PIXEL_SCALE", "float", "0.0", "For PIXELSCALE_TYPE MANUAL: arcseconds", "axis", low=0, short=True),
        K("IMAGE_SIZE", "int", "0", "Size of the stack in pixels; 0 is automatic", "axis", low=0,
          high=MAX_OUTPUT_SIDE, short=True),
    ),
    "Resampling": (
        K("RESAMPLE", "bool", "Y", "N combines frames that already share a grid", short=True),
        K("RESAMPLE_DIR", "text", ".", "Folder for resampled frames", short=True),
        K("RESAMPLE_SUFFIX", "text", ".resamp.fits", "Ending of their names", short=True),
        K("DELETE_TMPFILES", "bool", "Y", "N writes the resampled frames as well as the stack", short=True),
        K("RESAMPLING_TYPE", "choice", "LANCZOS3", "Interpolation kernel; KAISER4 keeps the sizes of stars best, "
          "DRIZZLE shares pixels by area, and FLAGS is for bit masks", "axis",
          "NEAREST BILINEAR LANCZOS2 LANCZOS3 LANCZOS4 KAISER4 DRIZZLE FLAGS", short=True),
        K("PIXFRAC", "float", "1.0", "For DRIZZLE: the side of a drop, in pixels of the frame", low=0, high=1),
        K("OVERSAMPLING", "int", "0", "Samples per output pixel and axis; 0 chooses for each frame", "axis", low=0,
          high=MAX_OVERSAMPLING, short=True),
        K("INTERPOLATE", "bool", "N", "Fill gaps of up to 4 bad pixels from their neighbours; masked pixels stay out",
          "file", short=True),
    ),
    "Photometry": (
        K("FSCALASTRO_TYPE", "choice", "FIXED", "Correction for pixel area: at the frame's centre, at each pixel, or "
          "none. If not given, it is NONE for frames whose BUNIT is a surface brightness",
          choices="FIXED VARIABLE NONE", short=True),
        K("FSCALE_KEYWORD", "text", "FLXSCALE", "Card with the factor that brings a frame to the common flux scale",
          short=True),
        K("FSCALE_DEFAULT", "float", "1.0", "The factor, without that card", "file", short=True),
        K("ZP_KEYWORD", "text", "", "If set, the card with the magnitude of a flux of 1, or HST's PHOTFLAM, which "
          "gives the factors instead"),
        K("ZP_OUT", "float", "", "The zero point of the stack; without it, the frames' median", low=-90, high=90),
        K("GAIN_KEYWORD", "text", "GAIN", "Card with the gain in electrons per count", short=True),
        K("GAIN_DEFAULT", "float", "0.0", "The gain, without that card; 0 means no source noise", "file", low=0,
          short=True),
        K("SATLEV_KEYWORD", "text", "SATURATE", "Card with the saturation level"),
        K("SATLEV_DEFAULT", "float", "50000.0", "The level, without that card", "file"),
    ),
    "Sky": (
        K("SUBTRACT_BACK", "bool", "Y", "Subtract the sky; with BACK_TYPE MATCH, N matches the frames and leaves "
          "their mean sky in", "file", short=True),
        K("BACK_TYPE", "choice", "AUTO", "Measure the sky in meshes, take BACK_DEFAULT, or match the frames' skies to "
          "each other, which keeps large objects", "file", "AUTO MANUAL MATCH", short=True),
        K("BACK_DEFAULT", "float", "0.0", "The sky for BACK_TYPE MANUAL", "file", short=True),
        K("BACK_SIZE", "int", "128", "Side of a sky mesh in pixels", "file", low=1, high=2e9, short=True),
        K("BACK_FILTERSIZE", "int", "3", "Width of the median filter, in meshes", "file", low=1, high=99, short=True),
        K("BACK_FILTTHRESH", "float", "0.0", "Smallest change that the filter makes", low=0),
    ),
    "Reports": (
        K("COPY_KEYWORDS", "text", "OBJECT", "Cards to copy from the first frame", "list", short=True),
        K("WRITE_FILEINFO", "bool", "N", "Describe each input in the header of the stack", short=True),
        K("WRITE_XML", "bool", "Y", "Write a report as a VOTable", short=True),
        K("XML_NAME", "text", "swarp.xml", "The report; STDOUT prints it", short=True),
        K("XSL_URL", "text", "", "Style sheet to name in the report"),
        K("VERBOSE_TYPE", "choice", "NORMAL", "Only warnings, no progress bars, the usual, or a line for each frame "
          "too", choices="QUIET LOG NORMAL FULL", short=True),
    ),
    "Computing": (
        K("NTHREADS", "int", "0", "Threads; 0 uses every core, -n all but n", low=-4096, high=4096, short=True),
        K("SCHEDULER", "text", "", "Address of a Dask scheduler to run on, instead of local threads"),
        K("COMBINE_BUFSIZE", "int", "256", "Megabytes for resampled pixels, shared by the threads; each takes 32 to "
          "128 unless this is less", low=1),
        K("TILE_SIZE", "int", "0", "Size of the tiles that are stacked at once, rounded up to a multiple of 32; 0 is "
          "automatic", "axis", low=0, high=8192),
    ),
    "Read by FILTERED, maskmap and psfhomtest, so that one file can serve all": (
        K("MASK_BOXES", "int", "", "Sides of the box filters, as --boxes", "list", low=1),
        K("MASK_NSIGMA", "float", "", "Their outlier thresholds, as --nsigma", "list", low=0),
        K("MASK_COUNTS", "int", "", "Their outlier counts, as --counts", "list", low=1),
        K("MASK_KEEP", "text", "", "Table or DS9 regions of positions that the masks leave alone"),
        K("MASK_BADPIXELS", "text", "", "If set, the map of each detector's bad pixels is written to this file"),
    ),
    "Without effect": (
        K("VMEM_DIR", "text", ".", _UNUSED + "there are no swap files"),
        K("VMEM_MAX", "int", "2047", _UNUSED + "there are no swap files", low=0),
        K("MEM_MAX", "int", "256", _UNUSED + "no frame is held whole", low=0),
        K("NOPENFILES_MAX", "int", "512", _UNUSED + "each thread reads one frame at a time", low=0),
        K("NNODES", "int", "1", _UNUSED + "see SCHEDULER", low=0),
        K("NODE_INDEX", "int", "0", _UNUSED + "see SCHEDULER", low=-1),
    ),
}
# fmt: on

KEYWORDS = {keyword.name: keyword for section in SECTIONS.values() for keyword in section}
SWARP_DEFAULTS = {"COMBINE_TYPE": "MEDIAN", "CLIP_NAME": "NONE"}  # Those that differ under SWarp's name.
