// Newton's method and the adjoint solve, for any shape and type. GROUP lanes share a problem.
#include "prelude.h"

extern "C" __global__ void __launch_bounds__(WARP) newton(NewtonJob job, Launch launch) {
  each_warp<Newton<Warp<double, GROUP>>>(job, launch);
}
