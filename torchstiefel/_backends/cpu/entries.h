// What each instruction set provides, and what the library exports.
#pragma once
#include <cstdint>

#include "../kernels/jobs.h"

// Each kernel's name and job.
#define EACH_KERNEL(DO)           \
  DO(descend, DescendJob)         \
  DO(second_stage, DescendJob)    \
  DO(stream, StreamJob)           \
  DO(newton, NewtonJob)           \
  DO(certificate, CertificateJob) \
  DO(sums, SumsJob)               \
  DO(squared_error, ErrorJob)     \
  DO(balanced, BalancedJob)       \
  DO(gradient, GradientJob)       \
  DO(polar, PolarJob)             \
  DO(derivative, DerivativeJob)   \
  DO(products, ProductsJob)       \
  DO(products_derivative, ProductsJob)

// One thread's share of each job. `next` is the first item that no thread has taken yet.
// False means out of memory.
struct Kernels {
#define FIELD(name, Job) bool (*name)(const Job &, int64_t &next);
  EACH_KERNEL(FIELD)
};

#pragma GCC visibility push(default)
extern "C" {
int widest_lanes();  // the most doubles in a vector that this processor handles
#define DECLARE(name, Job) int run_##name(const Job *, int threads, int lanes);
EACH_KERNEL(DECLARE)
}
#pragma GCC visibility pop
