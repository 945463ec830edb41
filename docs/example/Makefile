# The outlier-filtered stack of a folder of exposures.
#
#     make -f Makefile FRAMES=my/frames OUT=my/stack
#     make -f Makefile FRAMES=my/frames OUT=my/stack STEPS=yes   # the same by the paper's three tools
#     make -f Makefile FRAMES=my/frames OUT=my/stack compare     # a plain mean and a median as well
#
# Only what is out of date is rebuilt. The tools must be on the PATH. The frames may have any names, since only `find`
# and the tools see them; Make allows no blanks or punctuation in OUT and CONFIG.

# The folder of the exposures, with their weight maps.
FRAMES ?= frames
# The folder for everything that is written.
OUT ?= stack
# A swarp-clip configuration for every step: weights, grid, thresholds.
CONFIG ?= $(wildcard default.swarp)
# Whether to run matchframes. Frames that come with .head files are taken as calibrated.
MATCH ?= $(if $(shell $(call listing,-name '*.head') | head -n 1),no,yes)
# PSFEx models, such as 'psf/*.psf'. Without them the PSFs are measured from the frames.
MODELS ?=
# More options for the tools.
MATCHFRAMES_FLAGS ?=
PSFHOMTEST_FLAGS ?=
MASKMAP_FLAGS ?=
# Whether to run the three tools one by one, which their options need.
STEPS ?= $(if $(MODELS)$(PSFHOMTEST_FLAGS)$(MASKMAP_FLAGS),yes,no)

quoted = '$(subst ','\'',$1)'
listing = find -L $(call quoted,$(FRAMES)/) -maxdepth 1 -type f ! -name '.*' $1 2>/dev/null | LC_ALL=C sort
is_image := \( -iname '*.fit' $(foreach end,fits fts fz fits.gz fits.bz2 fits.xz fits.zip,-o -iname '*.$(end)') \)
is_input := \( $(is_image) -o -name '*.head' \)

ifeq ($(shell $(call listing,$(is_image)) | head -n 1),)
$(error no FITS files in $(FRAMES); set FRAMES)
endif
ifeq ($(abspath $(FRAMES)),$(abspath $(OUT)))
$(error OUT must not be the folder of the frames)
endif
ifneq ($(MODELS),)
ifeq ($(wildcard $(MODELS)),)
$(error no file matches $(MODELS); check MODELS)
endif
endif

matching := $(filter yes,$(MATCH))
stepwise := $(filter yes,$(STEPS))
frames := @$(OUT)/frames.txt
config := $(CONFIG:%=-c %)
heads := $(if $(matching),-HEADER_DIR $(OUT)/heads)
# The published filters alone need the PSF test's thresholds. Otherwise maskmap spares the stars by itself.
paper := $(filter --paper --no-protect-stars,$(MASKMAP_FLAGS))
# Each stack has its own weight map and report, so that stacks can be made side by side.
stack = swarp-clip $(frames) $(heads) -IMAGEOUT_NAME $@ -WEIGHTOUT_NAME $(@:.fits=.weight.fits) -XML_NAME $(@:.fits=.xml)

.PHONY: all compare changed
.DELETE_ON_ERROR:

all: $(OUT)/filtered.fits
compare: all $(OUT)/mean.fits $(OUT)/median.fits

# This file tells psfhomtest where the matched headers are.
$(OUT)/matched.conf: $(OUT)/inputs.txt $(CONFIG)
	$(if $(matching),matchframes $(frames) $(config) $(MATCHFRAMES_FLAGS) -o $(OUT)/heads)
	@{ cat $(CONFIG) /dev/null; $(if $(matching),echo; echo HEADER_DIR $(OUT)/heads;) } >$@

ifndef stepwise
$(OUT)/filtered.fits: $(OUT)/matched.conf
	$(stack) $(config) -COMBINE_TYPE FILTERED -MASK_DIR $(OUT)/masks
else
$(OUT)/filtered.fits: $(OUT)/masks.txt
	$(stack) $(config) -COMBINE_TYPE WEIGHTED -MASK_DIR $(OUT)/masks
endif

# Status 1 means that clipping would change bright stars; the report says by how much, and safe.conf holds the advice.
$(OUT)/safe.conf: $(OUT)/matched.conf
	psfhomtest $(or $(MODELS),$(frames)) -c $< $(if $(paper),--paper) $(PSFHOMTEST_FLAGS) --write-config $@ \
	  >$(OUT)/psftest.txt || [ $$? = 1 ]
	@cat $(OUT)/psftest.txt

$(OUT)/clipped.fits: $(OUT)/safe.conf
	$(stack) $(if $(paper),-c $<,$(config)) -COMBINE_TYPE CLIPPED -CLIP_NAME $(OUT)/clipped.tab

$(OUT)/masks.txt: $(OUT)/clipped.fits
	maskmap $(OUT)/clipped.tab $(if $(paper),-c $(OUT)/safe.conf,$(config)) $(MASKMAP_FLAGS) -o $(OUT)/masks >$@
	@cat $@

$(OUT)/mean.fits: $(OUT)/matched.conf
	$(stack) $(config) -COMBINE_TYPE WEIGHTED

$(OUT)/median.fits: $(OUT)/matched.conf
	$(stack) $(config) -COMBINE_TYPE MEDIAN

# A record of the inputs and options, so that a newer or removed frame or another option rebuilds the stacks.
options := $(MATCH) $(STEPS) $(CONFIG) : $(MATCHFRAMES_FLAGS) : $(PSFHOMTEST_FLAGS) : $(MASKMAP_FLAGS)
record = { $(call listing,$(is_input)); printf '%s\n' $(MODELS) $(call quoted,$(options)); }
newer = { $(call listing,$(is_input) -newer $(OUT)/inputs.txt); $(if $(MODELS),find $(MODELS) -newer $(OUT)/inputs.txt;) }
ifneq ($(shell $(record) | cmp -s - $(OUT)/inputs.txt && $(newer) || echo changed),)
$(OUT)/inputs.txt: changed
endif
$(OUT)/inputs.txt:
	@mkdir -p $(OUT)
	@$(call listing,$(is_image)) >$(OUT)/frames.txt
	@$(record) >$@
