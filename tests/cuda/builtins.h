// What CUDA C++ has built in, for the host's compiler. driver.cpp runs the warps.
#pragma once
#include <math.h>
#include <stdint.h>

#define __global__
#define __shared__
#define __align__(bytes)
#define __launch_bounds__(threads)
#define __forceinline__ inline
// Turns the declaration of the array into that of a pointer, so each launch has its own block.
#define shared_memory (*block_memory)

struct Index {
  unsigned x;
};
enum Collective { SHUFFLE = 100, BUTTERFLY = 200, VOTE = 300, BARRIER, EXIT };

extern "C" {
extern Index threadIdx, blockIdx;
extern char (*block_memory)[];
// Waits for all 32 lanes, which must agree on `kind`, and gives the word that each brought.
const uint64_t *meet(unsigned mask, int kind, uint64_t word);
unsigned long long atomicExch(unsigned long long *address, unsigned long long value);
}

template <class To, class From>
inline To same_bits(From x) {
  union {
    uint64_t word;
    From from;
    To to;
  } bits = {0};
  bits.from = x;
  return bits.to;
}

template <class T>
inline T __shfl_sync(unsigned mask, T x, int lane, int width) {
  const uint64_t *words = meet(mask, SHUFFLE + lane, same_bits<uint64_t>(x));
  return same_bits<T>(words[threadIdx.x / width * width + lane % width]);
}
template <class T>
inline T __shfl_xor_sync(unsigned mask, T x, int bit) {
  const uint64_t *words = meet(mask, BUTTERFLY + bit, same_bits<uint64_t>(x));
  return same_bits<T>(words[threadIdx.x ^ bit]);
}
inline unsigned __ballot_sync(unsigned mask, bool vote) {
  const uint64_t *words = meet(mask, VOTE, vote);
  unsigned votes = 0;
  for (int lane = 0; lane < 32; ++lane) votes |= unsigned(words[lane]) << lane;
  return votes;
}
inline bool __any_sync(unsigned mask, bool vote) { return __ballot_sync(mask, vote); }
inline void __syncwarp() { meet(~0u, BARRIER, 0); }

inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
inline int __ffsll(unsigned long long x) { return __builtin_ffsll(x); }
inline float rsqrtf(float x) { return 1 / sqrtf(x); }
inline double rsqrt(double x) { return 1 / sqrt(x); }
#define __logf logf
inline float __fadd_rn(float a, float b) { return a + b; }
inline double __dadd_rn(double a, double b) { return a + b; }
inline int __float_as_int(float x) { return same_bits<int>(x); }
inline float __int_as_float(int x) { return same_bits<float>(x); }
inline long long __double_as_longlong(double x) { return same_bits<long long>(x); }
inline double __longlong_as_double(long long x) { return same_bits<double>(x); }

// How the driver calls a kernel, whose arguments it knows only as addresses.
template <class Job, class Launch>
inline void call_with(void (*kernel)(Job, Launch), void **arguments) {
  static_assert(sizeof(Job) + sizeof(Launch) <= 4096, "the limit on a kernel's parameters");
  kernel(*(Job *)arguments[0], *(Launch *)arguments[1]);
}
#define EXPORT(kernel) \
  extern "C" void call_##kernel(void **arguments) { call_with(kernel, arguments); }
