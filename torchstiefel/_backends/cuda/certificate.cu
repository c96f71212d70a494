// The certificate of a point, for either type. GROUP lanes share a problem.
#include "prelude.h"

extern "C" __global__ void __launch_bounds__(WARP)
certificate(CertificateJob given, Launch launch) {
  const CertificateJob job = with_shape(given);
  each_warp<Certificate<Storage<Warp<double, GROUP>>>>(job, launch);
}
