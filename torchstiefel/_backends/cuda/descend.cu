// Whole solves of ROWS×COLUMNS problems. GROUP lanes share one in double precision. For input in
// single precision SINGLE_GROUP is not 0, and that many share one in the first stage.
#include "prelude.h"

// Descents differ widely in length, so the first stage pauses each after so many steps, and the
// lanes are filled again from those that go on. It pauses whatever the other lanes hold, so no
// answer depends on its neighbours. After the last pause a descent runs to its end.
constexpr int STEPS_TO_A_PAUSE = 24, PAUSES = 4;

template <class Space>
struct Pausing : FirstStage<Space> {
  NAMES_OF(typename Space::L);
  using Job = DescendJob;
  using FirstStage<Space>::its;

  INLINED Pausing(Arena &a, const Job &job) : FirstStage<Space>(a, job) {}

  // Gives the tasks that have paused.
  INLINED bool run(const Job &job, const Items<L> &items) {
    this->prepare(job, items);
    const Vec before = items.read(Ledger(job).steps);
    const bool pauses = L::problems > 1 && before < PAUSES * STEPS_TO_A_PAUSE &&
                        its.budget > STEPS_TO_A_PAUSE;
    if (pauses) its.budget = STEPS_TO_A_PAUSE;
    this->finish(false);
    its.iterations += before;
    this->hand_on(job, items.anew(), items.present());
    return pauses && its.status == MAX_ITER && its.length < INFINITY;
  }
};

using Wide = FirstOrder<Storage<Warp<double, GROUP>>>;
#if SINGLE_GROUP
using First = Pausing<Storage<Warp<float, SINGLE_GROUP>>>;
#else
using First = Pausing<Storage<Warp<double, GROUP>>>;
#endif

extern "C" __global__ void __launch_bounds__(WARP) descend(DescendJob given, Launch launch) {
  DescendJob job = with_shape(given);
  const int early = bytes_for<First>(job), wide = bytes_for<Wide>(job);
  if (!may_run(early > wide ? early : wide, launch)) return;
  job.single = SINGLE_GROUP != 0;
  search<Wide>(job, launch, First::L::problems, [&](Tasks pending) {
    if constexpr (SINGLE_GROUP == 0 && GROUP == WARP) return Tasks{};  // it would gain nothing
    else
      return take_through<First>(job, launch, pending, [&](First &stage, const auto &items) {
        return stage.run(job, items);
      });
  });
}
