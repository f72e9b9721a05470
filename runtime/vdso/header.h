/* Offsets from GS into the host thread's header; src/arch/frame_stack.rs asserts the same numbers. */
#define HEADER_CLOCK_SP 0
#define HEADER_HOST_CLOCK 8
#define HEADER_TIME_BASE 16
#define HEADER_CPU 24
#define HEADER_GUEST_FS 32

/* GS points to a header only while it lies in this range. */
#define ARENA_START 0x500000000000
#define ARENA_BITS 37

/* In the time base, after the offsets of twelve clocks. */
#define TIME_BASE_CAUGHT_UP 96
#define TIME_BASE_SOURCES 104
#define TIME_BASE_IDLE_CPU 152

#define PROCESS_CPU_CLOCK 2
