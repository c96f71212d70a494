// Compiles every kernel for the instruction set TARGET, with LANES doubles in a vector.
// All of it has internal linkage, so the linker cannot hand one set's code to another's caller.
#include <cmath>
#include <cstdlib>
#include <cstring>
#include <initializer_list>
#include <type_traits>

#include "entries.h"

#define ALWAYS_INLINE __attribute__((always_inline))
#define PRAGMA_TEXT(text) _Pragma(#text)
#define PRAGMA(text) PRAGMA_TEXT(text)
#ifdef TARGET
#include <immintrin.h>
#ifdef __clang__
PRAGMA(clang attribute push(__attribute__((target(TARGET))), apply_to = function))
#else
PRAGMA(GCC target(TARGET))
#endif
#endif

namespace {
#include "../kernels/tuning.h"
#include "simd.h"
#include "arena.h"
#include "../kernels/matrix.h"
#include "linalg.h"
#include "items.h"
#include "../kernels/all.h"
#include "pool.h"
#include "two_precisions.h"
#include "polar_products.h"
#include "schedule.h"
#include "stream.h"
}  // namespace

#if defined(TARGET) && defined(__clang__)
#pragma clang attribute pop
#endif

#define ADDRESS(name, Job) name,
extern const Kernels KERNELS = {EACH_KERNEL(ADDRESS)};
