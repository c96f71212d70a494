// The bound on f(W) − f* of _manifold/certificate.py, with the allowance that _api/proof.py makes
// for a W that is feasible only to rounding.

// Steps of Newton and Schulz, which square the defect, that take any accepted W to the manifold.
constexpr int POLAR_STEPS = 6;

template <class Space>
class Certificate : Scaled<Space> {
 public:
  NAMES_OF(typename Space::L);
  using Job = CertificateJob;

  SHAPED Certificate(Arena &a, const Job &job)
      : Base(a, job, 0, 0), C(a, job.m, job.m), masses(a, job.k, job.m), eigen(a, job.m, job.k),
        weights(a, job.m) {}

  SHAPED void run(const Job &job, const Items<L> &items) {
    const int m = W.rows, k = W.columns;
    this->load(job, items);
    items.load(W, job.source);
    make_feasible();
    this->refresh(!Mask{});
    items.load(D, job.W);
    const Vec excess = rise_to(D);

    const Vec terms = this->rounding_scale() + norm(multiplier);
    const Vec error = NOISE * (terms + root(largest(this->column_squares)));
    const Vec spread = this->spread(), rounding = this->rounding_of_c(spread), mu = this->lift();
    A.subtract_outer(this->spare, W);
    add_identity(A.entries, -mu);
    assign(C, A.entries);
    const Mask is_curved_up = this->is_definite(SLACK_RESIDUALS * its.length + rounding);
    transpose(masses, R);
    eigen.factorise(C, &masses);
    for (int i = 0; i < m; ++i) weights[i] = column_square(masses, i);

    // The least over a grid of σ of tr(Rᵀ(C + σI)⁻¹R) + 4kσ.
    const Real negligible = sqrt(Limits<double>::tiny);
    const Vec least = larger(error - eigen.values[0], Vec{});
    Vec margin = its.length / sqrt(4.0 * k) + negligible, gap = L::splat(INFINITY);
    ROLLED (int point = 0; point < GRID_POINTS; ++point, margin *= GRID_RATIO) {
      Vec bound = 4.0 * k * (least + margin);
      for (int i = 0; i < m; ++i)
        bound += weights[i] / (((eigen.values[i] - error) + least) + margin);
      gap = smaller(bound, gap);
    }
    gap += 4 * sqrt(double(k)) * error;
    const Vec size = spread + magnitude(eigen.values[m > 1]);
    const Mask within = gap <= Real(k) * (job.tolerance * size + GAP_ERRORS * (error + negligible));
    items.write(job.gap, gap * this->unit + larger(excess, Vec{}));
    const Mask is_clear = (eigen.values[0] - error) * SAME_BASIN > its.length;
    const Vec doubt = choose(is_clear, L::splat(VERIFIED), L::splat(UNDECIDED));
    items.write(job.doubt, choose(within & is_curved_up, doubt, L::splat(UNVERIFIED)));
  }

 private:
  using Base = Scaled<Space>;
  using Base::A, Base::B, Base::W, Base::AW, Base::R, Base::D, Base::AD, Base::multiplier,
      Base::its;
  using Base::small;
  Matrix<L> C, masses;
  Eigen<L> eigen;
  List<L> weights;

  // Moves W to the nearest feasible point.
  SHAPED void make_feasible() {
    ROLLED (int step = 0; step < POLAR_STEPS; ++step) {
      overlap(small, W, W);
      add_identity(small, L::splat(-1));
      const Mask is_off = norm(small) > NOISE * W.columns;
      if (!any(is_off)) return;
      scale(small, L::splat(0.5));
      subtract_product(D, W, W, small);
      assign(W, is_off, D);
    }
  }

  // f(V) − f(W), in the caller's units.
  SHAPED Vec rise_to(const typename Space::Tall &V) {
    A.times(AD, V, true);
    Vec rise{}, growth{};
    EACH_CELL(V) {
      rise += (V[i] - W[i]) * (AD[i] + AW[i] - 2 * B[i]);
      growth += (V[i] - W[i]) * (V[i] + W[i]);
    }
    const Vec rounding = NOISE * W.columns * magnitude(this->shift);  // of tr(WᵀW) = k
    return L::total(rise) * this->unit + L::total(growth) * this->shift + rounding;
  }
};
