// Whole solves: scale, start, descend, test for optimality as in _manifold/certificate.py, and
// restart as in _solvers/search.py.
//
// A task's state is in the job's arrays, so a back end may hand it to any lane at any stage. First
// it is entered. Then each of its descents may pass a FirstStage, in any precision, and must pass
// a Judge, who finishes it in double precision and says whether another is to follow.

// The first stage aims a little lower, so that the Judge seldom has steps to add.
constexpr double SINGLE_MARGIN = 0.75;

// For each task: the steps of the descent under way, its status after the first stage, its number
// among the task's descents, and whether the best point could still be a saddle.
struct Ledger {
  int64_t *steps, *stage_status, *draw, *untried, *unsettled, *doubtful;
  INLINED explicit Ledger(const DescendJob &job)
      : steps(job.ledger), stage_status(steps + job.count), draw(stage_status + job.count),
        untried(draw + job.count), unsettled(untried + job.count), doubtful(unsettled + 1) {}
};

INLINED void enter(const DescendJob &job, int64_t task) {
  const Ledger ledger(job);
  ledger.steps[task] = ledger.draw[task] = ledger.untried[task] = job.iterations[task] = 0;
  ledger.stage_status[task] = RUNNING;
  job.value[task] = job.error[task] = job.doubt[task] = 0;
}

// A descent that reads its problems, starts and budgets from a job.
template <class Space>
struct Stage : Scaled<Space> {
  NAMES_OF(typename Space::L);
  using Scaled<Space>::W, Scaled<Space>::its;

  INLINED Stage(Arena &a, const DescendJob &job)
      : Scaled<Space>(a, job, (Limits<Real>::is_double ? 1 : SINGLE_MARGIN) * job.tol,
                      job.patience) {}

  INLINED void prepare(const DescendJob &job, const Items<L> &items) {
    const Ledger ledger(job);
    this->load(job, items);
    const Mask is_first = items.read(ledger.draw) == 0;
    const Mask is_new = is_first & (items.read(ledger.stage_status) == RUNNING);
    const Mask needs_start = job.has_start ? Mask{} : is_new;
    if (any(!needs_start)) items.load(W, job.trial);
    if (any(needs_start)) {
      items.load_shared(this->D, job.nudges);
      this->start_near_b(this->D);
      assign(W, needs_start, this->D);
    }
    its.budget = items.read(job.budget) - items.read(job.iterations) - items.read(ledger.steps);
    // Above the value that would count as better, so that no descent given up can be that.
    const Vec rival = items.read(job.value) - items.read(job.error) / 2;
    its.incumbent = choose(is_first, L::splat(INFINITY), rival / this->unit);
    this->begin();
  }
};

template <class Space>
struct FirstStage : Stage<Space> {
  NAMES_OF(typename Space::L);

  INLINED FirstStage(Arena &a, const DescendJob &job) : Stage<Space>(a, job) {}

  INLINED void hand_on(const DescendJob &job, const Items<L> &items, Mask where) {
    const Ledger ledger(job);
    where &= this->its.length < INFINITY;  // or the problem is beyond this precision's range
    items.store(this->W, job.trial, where);
    items.write(ledger.steps, this->its.iterations, where);
    items.write(ledger.stage_status, this->its.status, where);
  }
};

template <class Space>
struct Judge : Stage<Space> {
  NAMES_OF(typename Space::L);
  using Base = Stage<Space>;
  using Base::A, Base::W, Base::its, Base::shift, Base::unit, Base::small, Base::spare;
  typename Space::Column escape;
  typename Space::Row along;

  INLINED Judge(Arena &a, const DescendJob &job)
      : Base(a, job), escape(a, job.m, 1), along(a, 1, job.k) {}

  // Ends a descent, and gives the tasks that have another to make. Where the test has failed,
  // `find_escape(failed, slack, spread)` finds C in A's place, and must set `escape` to
  // its lowest eigenvector, or the status to SLOW.
  template <class FindEscape>
  INLINED Mask conclude(const DescendJob &job, const Items<L> &given, FindEscape find_escape) {
    const Items<L> items = given.anew();
    const Ledger ledger(job);
    const Mask present = items.present();
    const Vec value = its.value * unit;
    const Vec best = items.read(job.value), margin = items.read(job.error);
    const Mask is_first = items.read(ledger.draw) == 0, is_worse = value > best + margin;
    const Mask is_last = items.read(ledger.draw) > Real(job.escapes);
    const Mask better = present & (is_first | (value < best - margin));
    const Mask tested = better & !is_last & ((its.status == CONVERGED) | (its.status == STALLED));
    const Mask candidates = tested & (value < items.read(job.incumbent));
    // What is written before the test holds no registers during it.
    const Mask is_fine = record(job, items, better, value);
    Mask verified = job.accuracy > 0 ? tested : Mask{};
    const Mask unproven = test(job, items, candidates, verified, find_escape);
    const Vec draw = items.read(ledger.draw), steps = items.read(ledger.steps) + its.iterations;
    items.write(job.status, its.status, better);
    Vec doubt = choose(candidates & !unproven, L::splat(UNDECIDED), L::splat(UNVERIFIED));
    doubt = choose(better, choose(verified, L::splat(VERIFIED), doubt), items.read(job.doubt));

    // The caller goes on with a slow task, and for k = 1 has an exact answer to an unproven one.
    const Mask slow = its.status == SLOW;
    const Mask handed_back = job.escapes == 0 || W.columns == 1 ? present : slow;
    const Mask reflects = unproven & !slow & (draw < Real(job.escapes));
    // A point that no descent from general position has matched could still be a saddle.
    const Mask unmatched = (items.read(ledger.untried) > 0) & is_worse;
    const Mask untried = (is_first & unproven) | unmatched;
    const Mask going = present & (reflects | (untried & !handed_back & !is_last));

    const Mask leaves_work = handed_back & !going & (unproven | !better);
    const Mask warns = better & !(is_fine & (its.status == CONVERGED));
    items.raise(ledger.unsettled, present & (leaves_work | warns));
    items.raise(ledger.doubtful, present & !going & (doubt != VERIFIED));
    items.write(job.doubt, doubt, better);
    items.write(job.iterations, items.read(job.iterations) + steps, present);
    keep_only(escape, unproven & (going | handed_back));
    items.store(escape, job.escape, better | (present & !going & !handed_back));
    if (!any(going)) return going;

    // The next start is the best point, reflected in the escape direction if that is new.
    items.write(ledger.draw, choose(reflects, draw + 1, L::splat(job.escapes + 1)), going);
    items.write(ledger.untried, choose(untried, L::splat(1), Vec{}), going);
    items.write(ledger.steps, Vec{}, going);
    items.write(ledger.stage_status, L::splat(RUNNING), going);
    items.load(W, job.W);
    overlap(along, escape, W);
    scale(along, choose(reflects, L::splat(2), Vec{}));
    subtract_product(W, W, escape, along);
    items.load(spare, job.nudges, ledger.draw);
    add(W, W, L::splat(1), spare);
    items.store(W, job.trial, going);
    return going;
  }

 private:
  // Makes this the answer where it is `better`. False where its figures call for a warning.
  INLINED Mask record(const DescendJob &job, const Items<L> &items, Mask better, Vec value) {
    const Vec residual = ratio(its.length, its.gradient_scale), offset = shift * Real(W.columns);
    const Vec error = its.length + Real(NOISE * W.columns) * this->rounding_scale();
    items.store(W, job.W, better);
    items.write(job.value, value, better);
    items.write(job.offset, offset, better);
    items.write(job.error, error * unit, better);
    items.write(job.residual, residual, better);
    return (residual <= job.tol) & (magnitude(value + offset) <= job.largest);
  }

  // Gives the candidates that fail the test, and keeps those of `verified` that pass it with the
  // margin that bounds the error of W.
  template <class FindEscape>
  INLINED Mask test(const DescendJob &job, const Items<L> &items, Mask failed, Mask &verified,
                    FindEscape find) {
    if (!any(failed | verified)) return failed;
    const Vec spread = this->spread(), rounding = this->rounding_of_c(spread);
    const Vec slack = SLACK_RESIDUALS * its.length + rounding, mu = this->lift();
    // C takes the place of A, and its factor that of C. So it is made anew, from the caller's A,
    // for each use: the test with a margin, the test with slack, and the eigenvector.
    ROLLED (int pass = job.accuracy > 0 ? 0 : 1;; ++pass) {
      A.subtract_outer(spare, W);
      add_identity(A.entries, -mu);
      if (pass == 2) break;
      const Mask passes = this->is_definite(pass ? slack : -(its.length + rounding) / job.accuracy);
      if (!pass) verified &= passes;
      failed &= !(pass ? passes : verified);
      if (!any(failed)) return failed;
      this->reload_a(job, items);
    }
    find(failed, slack, spread);
    return failed;
  }
};

// The Judge of the first-order method. It leaves stiff problems to the second stage.
template <class Space>
struct FirstOrder : Judge<Space> {
  NAMES_OF(typename Space::L);
  using Job = DescendJob;
  using Judge<Space>::A, Judge<Space>::W, Judge<Space>::its;
  Descent<typename Space::Thin> lowest;  // an extreme eigenvector is the case k = 1, B = 0

  INLINED FirstOrder(Arena &a, const DescendJob &job)
      : Judge<Space>(a, job), lowest(a, A, job.m, 1, 0, INFINITY) {}

  INLINED Mask run(const DescendJob &job, const Items<L> &items) {
    this->prepare(job, items);
    return resume(job, items);
  }

  INLINED Mask resume(const DescendJob &job, const Items<L> &items) {
    const Ledger ledger(job);
    its.status = choose(items.read(ledger.stage_status) == SLOW, L::splat(SLOW), its.status);
    this->finish();
    return this->conclude(job, items, [&](Mask failed, Vec slack, Vec spread) {
      // The second stage starts from a relaxation, which finds minima that reflections miss.
      Mask is_stiff = items.read(ledger.steps) + its.iterations > job.long_descent;
      if (W.columns > 1) is_stiff |= its.gradient_scale > STIFF_SPREADS * spread;
      is_stiff &= (items.read(ledger.draw) == 0) & (its.iterations < its.budget);
      if (!job.may_jump) is_stiff = Mask{};

      Vec wanted = its.gradient_scale;
      if (W.columns > 1) wanted = smaller(wanted, ESCAPE_SPREADS * spread);
      lowest.its.enough = larger(ESCAPE_ACCURACY * wanted, slack);
      lowest.its.budget = choose(failed & !is_stiff, L::splat(EIGENVECTOR_STEPS), Vec{});
      items.load_shared(lowest.W, job.nudges);
      lowest.measure();
      lowest.begin();
      lowest.finish();
      assign(this->escape, lowest.W);
      is_stiff |= lowest.its.status != CONVERGED;
      its.status = choose(failed & is_stiff, L::splat(SLOW), its.status);
    });
  }
};
