// Vectors of doubles and of floats, the few operations on them that the compiler does not supply,
// and the two ways in which problems are laid out in their lanes.

// Tiles of accumulators stay in registers only if their loops are unrolled before all else.
#define UNROLLED PRAGMA(GCC unroll 12) for
// These matter only on a GPU.
#define INLINED inline
#define SHAPED
#define BY_FOURS for
#define FIXED for
#define ROLLED for

typedef double Doubles __attribute__((vector_size(8 * LANES)));
typedef float Floats __attribute__((vector_size(8 * LANES)));
typedef decltype(Doubles{} < Doubles{}) DoublesMask;  // all ones where a comparison holds
typedef decltype(Floats{} < Floats{}) FloatsMask;

template <class Vec>
constexpr int WIDTH = sizeof(Vec) / sizeof(Vec{}[0]);

template <class Mask, class Vec>
INLINED Vec choose(Mask where, Vec yes, Vec no) { return where ? yes : no; }
INLINED Doubles magnitude(Doubles x) { return (Doubles)((DoublesMask)x & INT64_MAX); }
INLINED Floats magnitude(Floats x) { return (Floats)((FloatsMask)x & INT32_MAX); }
INLINED Doubles without_fraction(Doubles x) { return (Doubles)((DoublesMask)x >> 52 << 52); }
INLINED Floats without_fraction(Floats x) { return (Floats)((FloatsMask)x >> 23 << 23); }

#if LANES == 8
INLINED Doubles root(Doubles x) { return _mm512_maskz_sqrt_pd(0xff, x); }
INLINED Floats root(Floats x) { return _mm512_maskz_sqrt_ps(0xffff, x); }
INLINED bool any(DoublesMask mask) { return _mm512_test_epi64_mask((__m512i)mask, (__m512i)mask); }
INLINED bool any(FloatsMask mask) { return _mm512_test_epi32_mask((__m512i)mask, (__m512i)mask); }
#elif LANES == 4
INLINED Doubles root(Doubles x) { return _mm256_sqrt_pd(x); }
INLINED Floats root(Floats x) { return _mm256_sqrt_ps(x); }
INLINED bool any(DoublesMask mask) { return _mm256_movemask_pd((__m256d)mask); }
INLINED bool any(FloatsMask mask) { return _mm256_movemask_ps((__m256)mask); }
#else
template <class Vec>
INLINED Vec root(Vec x) {
  UNROLLED (int lane = 0; lane < WIDTH<Vec>; ++lane) x[lane] = std::sqrt(x[lane]);
  return x;
}
INLINED bool any(DoublesMask mask) { return mask[0] | mask[1]; }
INLINED bool any(FloatsMask mask) { return any((DoublesMask)mask); }
#endif

template <class Vec>
INLINED Vec inverse_root(Vec x) { return 1 / root(x); }

template <class Vec>
Vec logarithm(Vec x) {
  for (int lane = 0; lane < WIDTH<Vec>; ++lane) x[lane] = std::log(x[lane]);
  return x;
}

template <int width, class Real>
INLINED Real sum_of_halves(const Real *lanes) {
  if constexpr (width == 2) {
    return lanes[0] + lanes[1];
  } else {
    typedef Real Half __attribute__((vector_size(width / 2 * sizeof(Real))));
    Half low, high;
    memcpy(&low, lanes, sizeof low);
    memcpy(&high, lanes + width / 2, sizeof high);
    low += high;
    return sum_of_halves<width / 2>((const Real *)&low);
  }
}

template <class Scalar>
struct Lanes {
  using Real = Scalar;
  typedef Scalar Vec __attribute__((vector_size(8 * LANES)));
  static constexpr int width = sizeof(Vec) / sizeof(Real);
  static INLINED Vec splat(Real x) { return x - Vec{}; }
  static INLINED Real lane_sum(Vec x) { return sum_of_halves<width>((const Real *)&x); }
};

// One problem in each lane.
template <class Real>
struct Across : Lanes<Real> {
  using Vec = typename Lanes<Real>::Vec;
  static constexpr int problems = Lanes<Real>::width, rows = 1;
  static INLINED Vec row(int cell) { return Lanes<Real>::splat(cell); }
  static INLINED Vec get(const Vec *column, long i) { return column[i]; }
  static INLINED Vec held(const Vec *column, long i) { return column[i]; }
  static INLINED void set(Vec *column, long i, Vec x) { column[i] = x; }
  static INLINED Vec total(Vec x) { return x; }
  static INLINED Vec peak(Vec x) { return x; }
};

// One problem in all, with its rows along the lanes. This keeps a larger A in cache.
template <class Real>
struct Along : Lanes<Real> {
  using Vec = typename Lanes<Real>::Vec;
  using Lanes<Real>::splat;
  static constexpr int problems = 1, rows = Lanes<Real>::width;
  static INLINED Vec row(int cell) {
    Vec lanes;
    UNROLLED (int lane = 0; lane < rows; ++lane) lanes[lane] = lane;
    return lanes + Real(cell * rows);
  }
  static INLINED Vec get(const Vec *column, long i) { return splat(((const Real *)column)[i]); }
  static INLINED Vec held(const Vec *column, long i) { return get(column, i); }
  static INLINED void set(Vec *column, long i, Vec x) { ((Real *)column)[i] = x[0]; }
  static INLINED Vec total(Vec x) { return splat(Lanes<Real>::lane_sum(x)); }
  static INLINED Vec peak(Vec x) {
    Real most = x[0];
    for (int lane = 1; lane < rows; ++lane) most = x[lane] > most ? x[lane] : most;
    return splat(most);
  }
};
