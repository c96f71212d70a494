// A job's problems, scaled to size 1 as in _manifold/scaled.py, and the matrix C of
// _manifold/certificate.py at a point.

template <class Space>
struct Scaled : Descent<Space> {
  NAMES_OF(typename Space::L);
  using Base = Descent<Space>;
  using Base::A, Base::B, Base::W, Base::small;
  Vec shift, unit;  // the caller's A is unit·A + shift·I

  INLINED Scaled(Arena &a, const Problems &job, double tol, double patience)
      : Base(a, typename Space::Operator(a, job.m, job.k), job.m, job.k, tol, patience),
        centred(a, job.k, job.k) {}

  INLINED void load(const Problems &job, const Items<L> &items) {
    items.load_symmetric(A.entries, job.A, job.owners);
    items.load(B, job.B, job.items);
    Vec least = A.entries(0, 0), most = least;
    ROLLED (int i = 1; i < W.rows; ++i) {
      const Vec entry = A.entries(i, i);
      least = smaller(least, entry), most = larger(most, entry);
    }
    shift = larger(least, smaller(most, Vec{}));
    add_identity(A.entries, -shift);
    unit = power_of_two<L>(larger(largest(A.entries), largest(B)), 4 * Limits<Real>::tiny);
    scale(A.entries, 1 / unit);
    scale(B, 1 / unit);
    this->measure();
  }

  INLINED void reload_a(const Problems &job, const Items<L> &items) {
    items.load_symmetric(A.entries, job.A, job.owners);
    add_identity(A.entries, -shift);
    scale(A.entries, 1 / unit);
  }

  // Gives μ, and sets `spare` to W(Λ − μI). Then C = A − spare·Wᵀ − μI.
  INLINED Vec lift() {
    this->spread();
    assign(centred, small);
    const Vec top = top_eigenvalue(centred);
    add_identity(small, -top);
    multiply(this->spare, W, small);
    return top + trace(this->multiplier) / Real(W.columns);
  }

  // The rounding error of C's eigenvalues, with what `lift` may add to μ for a Λ of this spread.
  INLINED Vec rounding_of_c(Vec spread) const {
    return NOISE * (this->rounding_scale() + norm(this->multiplier) + Real(2 * W.columns) * spread);
  }

  // Whether what stands in A's place, which is destroyed, has no eigenvalue below −slack.
  INLINED Mask is_definite(Vec slack) {
    const Real raised = 1 + NOISE * sqrt(double(W.rows));
    ROLLED (int i = 0; i < W.rows; ++i)
      A.entries.set(i, i, L::held(A.entries.column(i), i) * raised + slack + Limits<Real>::tiny);
    return cholesky(A.entries);
  }

 private:
  typename Space::Square centred;
};
