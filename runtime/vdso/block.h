/* Offsets from GS into the host thread's block; src/trap/block.rs asserts the same numbers. */
#define BLOCK_CLOCK_SP 0
#define BLOCK_HOST_CLOCK 8
#define BLOCK_TIME_BASE 16
#define BLOCK_CPU 24

/* In the time base, after the offsets of twelve clocks. */
#define TIME_BASE_CAUGHT_UP 96
#define TIME_BASE_SOURCES 104
