# PSF test, clipped stack, masks and outlier-filtered stack for a folder of exposures.
#
#     make -f Makefile FRAMES=my/frames OUT=my/stack
#     make -f Makefile FRAMES=my/frames OUT=my/stack compare     # a plain mean and a median as well
#
# Only what is out of date is rebuilt. The tools must be on the PATH, and Make allows no blanks in file names.

# The folder of the exposures, with their weight maps and .head files.
FRAMES ?= frames
# The folder for everything that is written.
OUT ?= stack
# A swarp-clip configuration for every step: weights, grid, thresholds.
CONFIG ?= $(wildcard default.swarp)
# PSFEx models, such as 'psf/*.psf'. Without them the PSFs are measured from the frames.
MODELS ?=
# More options for the two tools.
PSFHOMTEST_FLAGS ?=
MASKMAP_FLAGS ?=

images := $(sort $(wildcard $(addprefix $(FRAMES)/*.,fits fit fts FITS FIT fz fits.gz)))
models := $(sort $(wildcard $(MODELS)))
inputs := $(images) $(sort $(wildcard $(FRAMES)/*.head)) $(models) $(CONFIG)
config := $(if $(CONFIG),-c $(CONFIG))

ifeq ($(images),)
$(error no FITS files in $(FRAMES); set FRAMES)
endif
ifeq ($(abspath $(FRAMES)),$(abspath $(OUT)))
$(error OUT must not be the folder of the frames)
endif
ifneq ($(MODELS),)
ifeq ($(models),)
$(error no file matches $(MODELS); check MODELS)
endif
endif

# The published filters alone need the PSF test's thresholds. Otherwise maskmap spares the stars by itself.
mask_config := $(if $(filter --paper --no-protect-stars,$(MASKMAP_FLAGS)),-c $(OUT)/safe.conf,$(config))
# Each stack has its own weight map and report, so that stacks can be made side by side.
stack = swarp-clip $(images) -IMAGEOUT_NAME $@ -WEIGHTOUT_NAME $(@:.fits=.weight.fits) -XML_NAME $(@:.fits=.xml)

.PHONY: all compare changed
.DELETE_ON_ERROR:

all: $(OUT)/filtered.fits
compare: all $(OUT)/mean.fits $(OUT)/median.fits

# Status 1 means that the thresholds had to be raised; the report says why, and safe.conf holds the new ones.
$(OUT)/safe.conf: $(inputs) $(OUT)/inputs.txt
	psfhomtest $(or $(models),$(images)) $(config) $(PSFHOMTEST_FLAGS) --write-config $@ >$(OUT)/psftest.txt || [ $$? = 1 ]
	@cat $(OUT)/psftest.txt

$(OUT)/clipped.fits: $(OUT)/safe.conf
	$(stack) -c $< -COMBINE_TYPE CLIPPED -CLIP_NAME $(OUT)/clipped.tab

$(OUT)/masks.txt: $(OUT)/clipped.fits
	maskmap $(OUT)/clipped.tab $(mask_config) $(MASKMAP_FLAGS) --output-dir $(OUT)/masks >$@
	@cat $@

$(OUT)/filtered.fits: $(OUT)/masks.txt
	$(stack) $(config) -COMBINE_TYPE WEIGHTED -MASK_DIR $(OUT)/masks

$(OUT)/mean.fits: $(inputs) $(OUT)/inputs.txt
	$(stack) $(config) -COMBINE_TYPE WEIGHTED

$(OUT)/median.fits: $(inputs) $(OUT)/inputs.txt
	$(stack) $(config) -COMBINE_TYPE MEDIAN

# A record of the inputs and options, so that removing a frame or changing an option also rebuilds the stacks.
record := $(strip $(inputs) : $(PSFHOMTEST_FLAGS) : $(MASKMAP_FLAGS))
ifneq ($(record),$(shell cat $(OUT)/inputs.txt 2>/dev/null))
$(OUT)/inputs.txt: changed
endif
$(OUT)/inputs.txt:
	@mkdir -p $(OUT)
	@echo '$(record)' >$@
