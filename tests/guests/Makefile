# Builds each folder of cases into one program, once for each way of linking: $(OUT)/GROUP.LINK.

OUT ?= ../../target/guests
FLAGS = -O2 -g -Wall -Wextra -pthread -fPIE
GROUPS := $(filter-out support libraries,$(patsubst %/,%,$(wildcard */)))
LINKS := pie no-pie static static-pie
objects = $(patsubst %,$(OUT)/objects/%.o,$(wildcard $(1)/*.c $(1)/*.cpp support/*.c))

all: $(foreach link,$(LINKS),$(GROUPS:%=$(OUT)/%.$(link))) $(patsubst libraries/%.c,$(OUT)/%.so,$(wildcard libraries/*.c))

$(OUT)/%.so: libraries/%.c
	@mkdir -p $(@D)
	$(CC) $(FLAGS) -fPIC -shared -o $@ $<

$(OUT)/objects/openmp/%: private FLAGS += -fopenmp
$(OUT)/openmp.%: private FLAGS += -fopenmp
$(OUT)/cpp.%: private CC = $(CXX)

$(OUT)/objects/%.c.o: %.c $(wildcard */*.h)
	@mkdir -p $(@D)
	$(CC) $(FLAGS) -c -o $@ $<

$(OUT)/objects/%.cpp.o: %.cpp support/case.h
	@mkdir -p $(@D)
	$(CXX) $(FLAGS) -c -o $@ $<

.SECONDARY:
.SECONDEXPANSION:
$(foreach link,$(LINKS),$(GROUPS:%=$(OUT)/%.$(link))): $(OUT)/%: $$(call objects,$$(basename $$*))
	$(CC) $(FLAGS) $(subst .,-,$(suffix $@)) -o $@ $^ -lm
