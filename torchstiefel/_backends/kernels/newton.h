// Solves with the Hessian of _manifold/reduced_hessian.py, which has the mathematics, for the two
// jobs of _solvers/newton.py: to polish a converged W, and to find the adjoint of a derivative.
// An item whose Hessian is not regular is left to the caller.

template <class Layout>
class Newton : Scaled<InMemory<Layout>> {
 public:
  NAMES_OF(Layout);
  using Job = NewtonJob;

  Newton(Arena &a, const Job &job)
      : Base(a, job, 0, 0), point(a, job.m, job.k), F(a, job.m, job.k), K(a, job.m, job.k),
        SD(a, job.m, job.k), V(a, job.k, job.k), turn(a, job.k, job.k), omega(a, job.k, job.k),
        compliance(a, job.k, job.k), lowered(a, job.k, job.k), diagonal(a, job.m, 1),
        lengths(a, job.m, 1), strengths(a, job.k), noise(a, job.k), limits(a, job.k),
        sizes(a, job.k), factor(a, job.m) {}

  void run(const Job &job, const Items<L> &items) {
    this->load(job, items);
    for (int i = 0; i < W.rows; ++i) diagonal.set(i, 0, magnitude(A.entries(i, i)));
    Items<L> wide = items;
    wide.single = false;
    wide.load(W, job.W);
    this->refresh(!Mask{});
    if (job.g) solve_adjoint(job, wide);
    else polish(job, items, wide);
  }

 private:
  using Base = Scaled<InMemory<L>>;
  using Base::A, Base::B, Base::W, Base::AW, Base::R, Base::multiplier, Base::its, Base::EPSILON;
  using Base::D, Base::AD, Base::spare, Base::small, Base::skew, Base::old_skew;  // work space
  // All but the last two are in the basis V. `point` is WV, and `lowered` is Λ − μI.
  Matrix<L> point, F, K, SD, V, turn, omega, compliance, lowered, diagonal, lengths;
  List<L> strengths, noise, limits, sizes;
  Triangular<L> factor;
  Vec terms, flat;  // the size of the Hessian's terms, and the least curvature that is regular
  Vec balance;      // how much less the preconditioner's norm may weigh one direction than another

  void polish(const Job &job, const Items<L> &items, const Items<L> &wide) {
    const Real forcing = sqrt(job.goal);
    Mask running = items.present(), is_regular = running;
    Vec length = L::splat(2 * LONGEST_NEWTON_STEP);
    for (int step = 0; step < NEWTON_STEPS && any(running); ++step) {
      const Mask is_definite = linearise(job);
      const Mask is_solved = solve(L::splat(forcing), running & is_definite);
      subtract_product(K, K, point, omega);
      const Vec before = length;
      length = choose(running, norm(K), length);
      is_regular &= is_solved | !running;
      running &= is_solved & (length < before / 2);
      transpose(small, V);
      subtract_product(D, W, K, small);
      assign(W, running, D);
      this->reload_a(job, items);
      this->refresh(running);
      running &= length > job.goal;
    }
    is_regular &= length <= job.accuracy * NEWTON_MARGIN;
    wide.store(W, job.result);
    items.write(job.value, its.value * this->unit);
    items.write(job.offset, this->shift * Real(W.columns));
    items.write(job.residual, ratio(its.length, its.gradient_scale));

    Mask is_proven{};
    if (job.tests && any(is_regular)) {
      is_proven = linearise(job);
      is_proven &= is_global(choose(length > job.goal, length, forcing * length));
    }
    const Vec outcome = choose(is_proven, L::splat(PROVEN), L::splat(REGULAR));
    items.write(job.outcome, choose(is_regular, outcome, L::splat(IRREGULAR)));
  }

  void solve_adjoint(const Job &job, const Items<L> &items) {
    Mask is_regular = items.present() & linearise(job);
    items.load(D, job.g);
    items.load(skew, job.g_turn);
    const Vec size = power_of_two<L>(larger(largest(D), largest(skew)), 4 * Limits<double>::tiny);
    scale(D, 1 / size);
    scale(skew, 1 / size);
    multiply(R, D, V);
    overlap(small, point, R);
    subtract_product(R, R, point, small);
    multiply(small, skew, V);
    overlap(turn, V, small);
    is_regular = solve(larger(ADJOINT_ACCURACY * job.accuracy * balance, L::splat(EPSILON)), is_regular);

    transpose(small, V);
    multiply(D, K, small);
    multiply(skew, omega, small);
    multiply(omega, V, skew);
    scale(D, size / this->unit);
    scale(omega, -size / this->unit);
    items.store(D, job.result);
    items.store(omega, job.result_turn);
    items.write(job.outcome, choose(is_regular, L::splat(REGULAR), L::splat(IRREGULAR)));
  }

  // The test for optimality, for a W with this error.
  Mask is_global(Vec error) {
    assign(D, F);
    factor.solve(A.entries, D);
    overlap(small, F, D);
    scale(small, L::splat(-1));
    for (int j = 0; j < W.columns; ++j) {
      const Vec moved = terms * column_square(D, j) + root(column_square(F, j));
      const Vec slack = (SLACK_RESIDUALS * error + NOISE) * moved + noise[j] + Limits<Real>::tiny;
      small.set(j, j, small(j, j) + strengths[j] + slack);
    }
    return cholesky(small);
  }

  // Prepares to solve at W, with the two parts of the residual in R and `turn`. The preconditioner
  // takes the place of A. Gives the items whose two diagonal blocks are regular.
  Mask linearise(const Job &job) {
    const int k = W.columns;
    const Real share = EPSILON / (NEWTON_MARGIN * job.accuracy);
    row_squares(lengths, W);
    overlap(small, W, B);
    terms = inner(lengths, diagonal) + norm(multiplier) + norm(small) + EPSILON * EPSILON;
    scale(small, 1 / power_of_two<L>(largest(small), 4 * Limits<double>::tiny));
    clear(V);
    add_identity(V, L::splat(1));
    orthogonalise(small, &V, least_cosine(small));
    multiply(point, W, V);
    multiply(F, B, V);
    multiply(AD, AW, V);
    overlap(turn, point, F);
    subtract_product(F, F, point, turn);
    overlap(omega, point, AD);
    subtract_product(AD, AD, point, omega);
    add(R, AD, L::splat(-1), F);
    flat = share * terms + (job.g ? SLACK_RESIDUALS * norm(R) : Vec{});
    for (int j = 0; j < k; ++j) strengths[j] = turn(j, j);
    add(lowered, omega, L::splat(-1), turn);
    symmetrise(lowered, small);
    symmetrise(omega, small);
    scale(turn, L::splat(-1));
    Mask is_regular = find_compliance(job, share);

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
    is_regular &= factor.factorise(A.entries);
    Vec least = terms, most = terms;
    for (int i = 0; i < W.rows; ++i) {
      const Vec pivot = 1 / (factor.inverse[i] * factor.inverse[i]);
      is_regular &= pivot > flat + share * diagonal(i, 0);
      least = smaller(least, pivot), most = larger(most, pivot);
    }
    balance = root(least / most);
    return is_regular;
  }

  // Sets 1/(mᵢ + mⱼ) for each turn, or 0 for one that is free.
  Mask find_compliance(const Job &job, Real share) {
    const int k = W.columns;
    const Vec unit = power_of_two<L>(largest(B), 4 * Limits<double>::tiny), inverse = 1 / unit;
    EACH_CELL(B) D[i] = (B[i] * inverse) * (B[i] * inverse);
    EACH_CELL(V) small[i] = V[i] * V[i];
    multiply(spare, D, small);
    for (int j = 0; j < k; ++j) {
      Vec own{}, whole{};
      EACH_CELL(lengths) {
        const Vec square = point.column(j)[i] * point.column(j)[i];
        own += square * spare.column(j)[i];
        for (int l = 0; l < k; ++l) whole += square * D.column(l)[i];
      }
      noise[j] = unit * (DOUBLE_RANK_ERRORS * EPSILON) * root(L::total(whole));
      limits[j] = unit * job.rank_tolerance * root(L::total(own)) + noise[j];
      sizes[j] = unit * root(dot<L>(lengths.data, spare.column(j), lengths.height));
    }
    Mask is_regular = !Mask{};
    clear(compliance);
    for (int j = 0; j < k; ++j)
      for (int i = 0; i < j; ++i) {
        const Mask is_free =
            (magnitude(strengths[i]) <= limits[i]) & (magnitude(strengths[j]) <= limits[j]);
        const Vec sum = strengths[i] + strengths[j], entry = choose(is_free, Vec{}, 1 / sum);
        is_regular &= is_free | (sum > share * (sizes[i] + sizes[j]));
        compliance.set(i, j, entry);
        compliance.set(j, i, entry);
      }
    return is_regular;
  }

  // Replaces Y by the Ω with skew(MΩ) = skew(Y).
  void solve_turn(const Matrix<L> &Y) {
    transpose(old_skew, Y);
    EACH_CELL(Y) Y[i] = (Y[i] - old_skew[i]) * compliance[i];
  }

  // Sets K, and `omega` to −Ω, for the right-hand side in R and `turn`. Gives the items solved.
  // The preconditioner's product with a direction follows from the recurrence, in SD.
  Mask solve(Vec tolerance, Mask is_regular) {
    assign(omega, turn);
    solve_turn(omega);
    subtract_product(R, R, F, omega);
    clear(K);
    assign(SD, R);
    assign(D, R);
    factor.solve(A.entries, D);
    Vec energy = inner(R, D);
    const Vec goal = energy * tolerance * tolerance;
    is_regular &= energy < INFINITY;
    Mask running = is_regular & (energy > goal);
    for (int step = 0; step < PLAIN_STEPS && any(running); ++step) {
      subtract_product(AD, SD, D, lowered);
      overlap(small, F, D);
      solve_turn(small);
      subtract_product(AD, AD, F, small);
      const Vec curvature = inner(D, AD);
      is_regular &= (curvature > flat * inner(D, D)) | !running;
      running &= is_regular;
      const Vec t = choose(running, energy / curvature, Vec{}), before = energy;
      EACH_CELL(K) {
        K[i] += t * D[i];
        AD[i] = R[i] -= t * AD[i];
      }
      factor.solve(A.entries, AD);
      energy = inner(R, AD);
      running &= energy > goal;
      const Vec momentum = choose(running, energy / before, Vec{});
      add(D, AD, momentum, D);
      add(SD, R, momentum, SD);
    }
    overlap(omega, F, K);
    add(omega, omega, L::splat(-1), turn);
    solve_turn(omega);
    return is_regular & !running;
  }
};
