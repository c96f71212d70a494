// Solves with the Hessian of _manifold/reduced_hessian.py, which has the mathematics, for the two
// jobs of _solvers/newton.py: to polish a converged W, and to find the adjoint of a derivative.
// An item whose Hessian is not regular is left to the caller.

INLINED bool is_wanted(const NewtonJob &job, int64_t task) {
  return !job.answer || (job.doubt[task] != VERIFIED && job.status[task] == CONVERGED);
}

template <class Space>
class Newton : Scaled<Space> {
 public:
  NAMES_OF(typename Space::L);
  using Job = NewtonJob;

  SHAPED Newton(Arena &a, const Job &job)
      : Base(a, job, 0, 0), point(a, job.m, job.k), F(a, job.m, job.k), K(a, job.m, job.k),
        SD(a, job.m, job.k), V(a, job.k, job.k), M(a, job.k, job.k), turn(a, job.k, job.k),
        omega(a, job.k, job.k), compliance(a, job.k, job.k), lowered(a, job.k, job.k),
        diagonal(a, job.m, 1), lengths(a, job.m, 1), solved(a, job.m, job.k), noise(a, job.k),
        limits(a, job.k), sizes(a, job.k), loads(a, job.k), factor(a, job.m),
        share(EPSILON / (ROUNDING_MARGIN * job.accuracy)) {}

  // Products with the preconditioner's inverse are faster than solves with its factor, but lose
  // more digits. The items that cannot spare those have a second pass.
  SHAPED void run(const Job &job, const Items<L> &items) {
    inverts = W.rows <= ROWS_TO_INVERT * W.columns;
    ROLLED (Mask wanted = items.present(); any(wanted); wanted &= needs_factor, inverts = false)
      pass(job, items, wanted);
  }

 private:
  using Base = Scaled<Space>;
  using Tall = typename Space::Tall;
  using Square = typename Space::Square;
  using Base::A, Base::B, Base::W, Base::AW, Base::R, Base::multiplier, Base::its, Base::EPSILON;
  using Base::D, Base::AD, Base::spare, Base::small, Base::skew, Base::old_skew;  // work space
  // These are in the basis V. `point` is WV, and `lowered` is Λ − μI.
  Tall point, F, K, SD;
  Square V, M, turn, omega, compliance, lowered;
  typename Space::Column diagonal, lengths;
  Matrix<L> solved;  // a solve with a factor picks its rows at run time
  List<L> noise, limits, sizes;  // as in the Python class Turns
  List<L> loads;                 // how much of A each column of `point` meets
  Triangular<L> factor;
  const Real share;  // of its terms, below which a curvature is not regular
  bool inverts;
  Mask needs_factor;
  Vec terms, flat;  // the size of the Hessian's terms, and the least curvature that is regular
  Vec softest, stiffest;   // the extreme curvatures that have been met
  Vec weakness;            // as in the Python class ReducedHessian
  Vec error, solve_error;  // of a polished W whose steps have stalled, and of the last solve
  Vec response;            // the last solve's right-hand side times its solution
  Vec balance;  // how much less the preconditioner's norm may weigh one direction than another

  SHAPED void pass(const Job &job, const Items<L> &items, Mask wanted) {
    this->load(job, items);
    FIXED (int i = 0; i < W.rows; ++i) diagonal.set(i, 0, magnitude(A.entries(i, i)));
    Items<L> wide = items, of_w = items;
    wide.single = false;
    of_w.single = items.single && job.answer;
    of_w.load(W, job.answer ? job.answer : job.W);
    this->refresh(!Mask{});
    needs_factor = Mask{};
    const Mask tests = job.answer ? items.read(job.doubt) == UNDECIDED : L::splat(job.tests) > 0;
    const Vec goal = choose(tests, L::splat(GOAL_FOR_A_TEST), L::splat(job.goal));
    Mask is_regular = job.goal > 0 ? polish(job, items, wanted, goal) : wanted, is_proven{};
    if (job.g || any(is_regular & tests)) {
      const Mask is_definite = linearise(job, job.g);
      is_regular &= job.g ? is_definite : is_definite | !tests;
      if (job.g) is_regular = solve_adjoint(job, wide, is_regular);
      else is_proven = tests & is_global();
    }
    if (!job.g) {
      const Mask where = job.answer ? is_regular : wanted;
      of_w.store(W, job.answer ? job.answer : job.result, where);
      items.write(job.value, its.value * this->unit, where);
      items.write(job.offset, this->shift * Real(W.columns), where);
      items.write(job.residual, ratio(its.length, its.gradient_scale), where);
    }
    if (job.result_turn) {
      wide.store(K, job.result, wanted);
      wide.store(omega, job.result_turn, wanted);
    }
    if (job.g_B) store_gradients(job, items, wanted);
    const Vec outcome = choose(is_proven, L::splat(PROVEN), L::splat(REGULAR));
    if (job.outcome)
      items.write(job.outcome, choose(is_regular, outcome, L::splat(IRREGULAR)), wanted);
    const Mask is_settled = is_regular & (is_proven | !tests);
    if (job.answer) items.write(job.doubt, L::splat(VERIFIED), is_settled);
    if (job.left) items.raise(job.left, wanted & !needs_factor & !is_settled);
  }

  SHAPED Mask polish(const Job &job, const Items<L> &items, Mask running, Vec goal) {
    Mask is_regular = running;
    Vec length = L::splat(2 * LONGEST_NEWTON_STEP), effect = length, distance{};
    Vec least = L::splat(INFINITY);
    ROLLED (int step = 0; step < NEWTON_STEPS && any(running); ++step) {
      const Mask is_definite = linearise(job, false);
      const Mask is_solved = solve(job.forcing, running & is_definite);
      least = smaller(least, smaller(softest, weakness * terms));
      const Vec before = length, bent = inner(K, K) * terms / least;
      subtract_product(K, K, point, omega);
      length = choose(running, norm(K), length);
      effect = choose(running, larger(length, bent), effect);
      is_regular &= is_solved | !running;
      const Mask shrinks = length < before / 2;
      const Mask moves = running & is_solved & (shrinks | (length <= goal));
      running = moves & shrinks;
      distance += choose(moves, length, Vec{});
      transpose(small, V);
      subtract_product(D, W, K, small);
      assign(W, moves, D);
      this->reload_a(job, items);
      this->refresh(moves);
      assign(small, multiplier);
      add_identity(small, this->shift / this->unit);
      running &= (effect > goal) | (job.forcing * length * terms > goal * norm(small));
    }
    error = choose(length > goal, length, Vec{});
    solve_error = job.forcing * smaller(length, goal);
    if (job.g) is_regular &= distance <= SAME_BASIN;  // g belongs to the W that it came with
    return is_regular & (effect <= NEWTON_MARGIN * job.accuracy);
  }

  // Sets K and `omega` to the two parts of the adjoint, in the caller's basis and units.
  SHAPED Mask solve_adjoint(const Job &job, const Items<L> &items, Mask is_regular) {
    const Vec outside = norm(R);
    items.load(D, job.g);
    clear(skew);
    if (job.g_turn) items.load(skew, job.g_turn);
    const Vec size = power_of_two<L>(larger(largest(D), largest(skew)), 4 * Limits<double>::tiny);
    scale(D, 1 / size);
    multiply(R, D, V);
    overlap(turn, point, R);
    subtract_product(R, R, point, turn);
    if (job.g_turn) {
      scale(skew, 1 / size);
      multiply(small, skew, V);
      overlap(turn, V, small);
    }
    is_regular = solve(ADJOINT_ACCURACY * job.accuracy, is_regular);
    // This is `resolves` of the Python class ReducedHessian.
    Vec doubt = outside * root(inner(K, K) * inner(omega, omega)) * (2 / job.accuracy);
    FIXED (int j = 0; j < W.columns; ++j) doubt += share * sizes[j] * column_square(omega, j);
    is_regular &= doubt <= response;

    transpose(small, V);
    multiply(D, K, small);
    multiply(skew, omega, small);
    multiply(omega, V, skew);
    EACH_CELL(K) K[i] = D[i] * (size / this->unit);
    scale(omega, -size / this->unit);
    return is_regular;
  }

  // The gradient for B is K + WΩ, and for A it is −sym(KWᵀ).
  SHAPED void store_gradients(const Job &job, const Items<L> &items, Mask wanted) {
    scale(omega, L::splat(-1));
    subtract_product(D, K, W, omega);
    items.store(D, job.g_B, wanted);
    if (!job.g_A) return;
    scale(K, L::splat(0.5));
    clear(A.entries);
    A.subtract_outer(K, W);
    A.subtract_outer(W, K);
    items.store(A.entries, job.g_A, wanted);
  }

  // The test for optimality at the W of the last linearisation.
  SHAPED Mask is_global() {
    const Vec least = NOISE * norm(M) + Limits<Real>::tiny;
    precondition(D, F);
    overlap(small, F, D);
    add(small, M, L::splat(-1), small);
    FIXED (int j = 0; j < W.columns; ++j) {
      const Vec blur = NOISE + SLACK_RESIDUALS * solve_error;
      const Vec doubt = SLACK_RESIDUALS * error;
      const Vec slack = (blur - doubt * error) * terms * column_square(D, j) +
                        (blur - doubt) * root(column_square(F, j)) + noise[j] + least;
      small.set(j, j, small(j, j) + slack);
    }
    return cholesky(small);
  }

  // Prepares to solve at W, with the two parts of the residual in R and `turn`. The preconditioner
  // takes the place of A. Gives the items whose two diagonal blocks are regular.
  SHAPED Mask linearise(const Job &job, bool is_for_adjoint) {
    row_squares(lengths, W);
    overlap(small, W, B);
    terms = inner(lengths, diagonal) + norm(multiplier) + norm(small) + EPSILON * EPSILON;
    find_weakness();
    scale(small, 1 / power_of_two<L>(largest(small), 4 * Limits<double>::tiny));
    clear(V);
    add_identity(V, L::splat(1));
    orthogonalise(small, &V, least_cosine(small));
    multiply(point, W, V);
    multiply(F, B, V);
    multiply(AD, AW, V);
    add(R, AD, L::splat(-1), F);
    overlap(lowered, point, R);
    subtract_product(R, R, point, lowered);
    overlap(turn, point, F);
    subtract_product(F, F, point, turn);
    add(AD, R, L::splat(1), F);
    add(omega, lowered, L::splat(1), turn);
    flat = share * terms;
    if (is_for_adjoint) flat += job.blur * terms + SLACK_RESIDUALS * norm(R);
    assign(M, turn);
    symmetrise(M, small);
    scale(turn, L::splat(-1));
    Mask is_regular = find_compliance(job);
    symmetrise(lowered, small);
    symmetrise(omega, small);

    assign(small, lowered);
    const Vec mu = top_eigenvalue(small);
    add_identity(lowered, -mu);
    // P(A − μI)P + terms·WWᵀ, from AD = PAW and `omega` = WᵀAW.
    add_identity(omega, -(mu + terms));
    A.subtract_outer(point, AD);
    multiply(D, point, omega);
    add(D, D, L::splat(1), AD);
    A.subtract_outer(D, point);
    add_identity(A.entries, -mu);
    is_regular &= inverts ? invert() : factor.factorise(A.entries);
    Vec least = terms, most = terms;
    FIXED (int i = 0; i < W.rows; ++i) {
      // The inverse's diagonal holds the pivot that each row would have if it came last.
      const Vec pivot = 1 / (inverts ? -A.entries(i, i) : factor.inverse[i] * factor.inverse[i]);
      is_regular &= pivot > flat + share * diagonal(i, 0);
      least = smaller(least, pivot), most = larger(most, pivot);
    }
    softest = least, stiffest = most, balance = root(least / most);
    return is_regular;
  }

  SHAPED void find_weakness() {
    Vec most = L::splat(1);
    EACH_CELL(lengths) {
      Vec square{};
      FIXED (int j = 0; j < W.columns; ++j) square += B.column(j)[i] * B.column(j)[i];
      const Vec row = root(this->column_squares[i]) + root(square);
      most = choose(row > EPSILON * terms, larger(most, WEAK_ROW * terms / row), most);
    }
    weakness = 1 / L::peak(most);
  }

  // Replaces the matrix in A's place by minus its inverse, by Gauss-Jordan elimination of k columns
  // at a time.
  SHAPED Mask invert() {
    const int m = W.rows, k = W.columns;
    const Matrix<L> &S = A.entries;
    Mask is_definite = !Mask{};
    FIXED (int first = 0; first < m; first += k) {
      clear(D);
      clear(small);
      add_identity(small, L::splat(1));
      FIXED (int j = 0; j < k; ++j) {
        if (first + j >= m) continue;
        Vec *column = S.column(first + j);
        FIXED (int i = 0; i < k; ++i)
          if (first + i < m) small.set(i, j, S(first + i, first + j));
        FIXED (int h = 0; h < D.height; ++h) D.column(j)[h] = column[h], column[h] = Vec{};
        FIXED (int i = 0; i < k; ++i)
          if (first + i < m) D.set(first + i, j, L::splat(i == j ? -1 : 0));
      }
      FIXED (int j = 0; j < m; ++j)
        FIXED (int i = 0; i < k; ++i)
          if (first + i < m) S.set(first + i, j, Vec{});
      is_definite &= cholesky(small);
      divide(D, D, Vec{}, D, small);
      A.subtract_outer(D, D);
    }
    return is_definite;
  }

  // out = the preconditioner's inverse times X.
  SHAPED void precondition(const Tall &out, const Tall &X) {
    if (inverts) {
      A.times(out, X, true);
      scale(out, L::splat(-1));
    } else {
      assign(solved, X);
      factor.solve(A.entries, solved);
      EACH_CELL(out) out[i] = solved[i];
    }
  }

  // Sets 1/(mᵢ + mⱼ) for each turn, or 0 for one that is free. Where that curvature is not small
  // beside A, the residual in `turn` is replaced by that of AW − B, which is in `lowered`.
  SHAPED Mask find_compliance(const Job &job) {
    const int k = W.columns;
    const Vec unit = power_of_two<L>(largest(B), 4 * Limits<double>::tiny), inverse = 1 / unit;
    EACH_CELL(B) D[i] = (B[i] * inverse) * (B[i] * inverse);
    EACH_CELL(V) small[i] = V[i] * V[i];
    multiply(spare, D, small);
    FIXED (int j = 0; j < k; ++j) {
      Vec own{}, whole{}, rows{};
      EACH_CELL(lengths) {
        const Vec square = point.column(j)[i] * point.column(j)[i];
        rows += square * diagonal[i];
        own += square * spare.column(j)[i];
        FIXED (int l = 0; l < k; ++l) whole += square * D.column(l)[i];
      }
      loads[j] = L::total(rows);
      noise[j] = unit * (DOUBLE_RANK_ERRORS * EPSILON) * root(L::total(whole));
      limits[j] = unit * job.rank_tolerance * root(L::total(own)) + noise[j];
      sizes[j] = unit * root(dot<L>(lengths.column(0), spare.column(j), lengths.height));
    }
    Mask is_regular = !Mask{};
    Vec mixing{};
    clear(compliance);
    FIXED (int j = 0; j < k; ++j)
      FIXED (int i = 0; i < k; ++i) {
        if (i >= j) continue;
        const Vec first = M(i, i), second = M(j, j);
        const Mask is_free = (magnitude(first) <= limits[i]) & (magnitude(second) <= limits[j]);
        const Vec sum = first + second, entry = choose(is_free, Vec{}, 1 / sum);
        is_regular &= is_free | (sum > share * (sizes[i] + sizes[j]));
        mixing += 2 * (M(i, j) * entry) * (M(i, j) * entry);
        compliance.set(i, j, entry);
        compliance.set(j, i, entry);
        const Mask is_strong = sum > STRONG_TURN * (loads[i] + loads[j]);
        turn.set(i, j, choose(is_strong, lowered(i, j), turn(i, j)));
        turn.set(j, i, choose(is_strong, lowered(j, i), turn(j, i)));
      }
    return is_regular & (mixing <= MOST_MIXING * MOST_MIXING);
  }

  // Replaces Y by the Ω with skew(MΩ) = skew(Y).
  SHAPED void solve_turn(const Square &Y) {
    transpose(old_skew, Y);
    EACH_CELL(Y) Y[i] = (Y[i] - old_skew[i]) * compliance[i];
  }

  // Sets K, and `omega` to −Ω, for the right-hand side in R and `turn`. Gives the items solved.
  // The preconditioner's product with a direction follows from the recurrence, in SD.
  SHAPED Mask solve(Real forcing, Mask is_regular) {
    const Vec tolerance = forcing * balance * weakness + EPSILON;
    const Mask was_regular = is_regular;
    is_regular &= is_precise(was_regular);
    assign(omega, turn);
    solve_turn(omega);
    response = inner(omega, turn);
    subtract_product(R, R, F, omega);
    clear(K);
    assign(SD, R);
    precondition(D, R);
    Vec energy = inner(R, D), work{};
    const Vec goal = energy * tolerance * tolerance;
    is_regular &= energy < INFINITY;
    Mask running = is_regular & (energy > goal);
    ROLLED (int step = 0; step < PLAIN_STEPS && any(running); ++step) {
      subtract_product(AD, SD, D, lowered);
      overlap(small, F, D);
      solve_turn(small);
      subtract_product(AD, AD, F, small);
      const Vec curvature = inner(D, AD), square = inner(D, D);
      is_regular &= (curvature > flat * square) | !running;
      softest = choose(running, smaller(softest, curvature / square), softest);
      running &= is_regular;
      const Vec t = choose(running, energy / curvature, Vec{}), before = energy;
      work += choose(running, t * energy, Vec{});
      EACH_CELL(K) {
        K[i] += t * D[i];
        R[i] -= t * AD[i];
      }
      precondition(AD, R);
      energy = inner(R, AD);
      running &= energy > goal;
      const Vec momentum = choose(running, energy / before, Vec{});
      add(D, AD, momentum, D);
      add(SD, R, momentum, SD);
    }
    overlap(small, point, K);
    subtract_product(K, K, point, small);
    overlap(omega, F, K);
    add(omega, omega, L::splat(-1), turn);
    solve_turn(omega);
    const Vec square = inner(K, K);
    response += work;
    softest = choose(work < softest * square, work / square, softest);
    return is_precise(was_regular) & is_regular & !running & !(work < flat * square);
  }

  // An inverse errs by ε over the balance, and a soft direction magnifies that.
  SHAPED Mask is_precise(Mask where) {
    if (inverts) needs_factor |= where & !(balance * softest > share * stiffest);
    return !needs_factor;
  }
};
