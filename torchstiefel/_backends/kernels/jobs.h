// The arguments of each kernel. jobs.py reads these declarations, so they must stay this plain.
// Arrays are contiguous and row-major. Those of type void hold float or double, as `single` says.
#pragma once

static_assert(sizeof(void *) == 8, "the kernel needs 64-bit pointers");

struct Batch {
  int64_t count, m, k, single;
};

struct Problems : Batch {
  const void *A, *B;
  const int64_t *owners, *items;  // each task's matrix in A and its item in B; null for its own
};

// Every array but `nudges` and `ledger` has an entry for each of the `count` tasks.
struct DescendJob : Problems {
  const int64_t *budget;
  const double *incumbent;
  const void *nudges;  // one for the default start, and for each restart
  int64_t has_start;   // whether `trial` holds the starts
  int64_t may_jump;    // whether a first descent may leave its basin for a better point
  int64_t is_graded;   // whether A is diagonal and exact
  int64_t escapes;     // the most reflections to try
  double tol, patience;
  double accuracy;      // the error in W to rule out, or 0 for none
  double long_descent;  // an unproven first descent of more steps than this counts as SLOW
  double largest;       // the largest objective that the caller's type holds
  void *trial;         // work space for the point of the descent under way
  int64_t *ledger;     // and for 4·count + 2 integers. The last two, 0 at first, are set if any
                       // task may need more descents or a warning, and if any is left in doubt
  void *W, *escape;
  double *value, *offset, *error, *residual;
  int64_t *iterations, *status, *doubt;
};

// With a `goal`, W is polished until a step is no longer than that. With a g, the adjoint is then
// found. g_turn is its second part, or null for Wᵀg. Outputs that are not wanted are null.
struct NewtonJob : Problems {
  const double *W, *g, *g_turn;
  double accuracy, rank_tolerance, blur, goal, forcing;
  int64_t tests;  // whether to test the polished W for optimality
  int64_t *outcome;
  double *result, *value, *offset, *residual;  // without a g: the polished W, and its figures
  double *result_turn;                         // with a g: K in `result`, and Ω in this
  void *g_A, *g_B;                             // or the gradients that those make
  // In place of W and `result`: the answers of a search. Those that have converged but are in doubt
  // are polished where they stand, and tested if they are UNDECIDED.
  void *answer;
  const int64_t *status;
  int64_t *doubt;
  int64_t *left;  // set if any task is irregular, or fails its test
};

struct CertificateJob : Problems {
  const void *W, *source;  // W was rounded from `source`
  double tolerance;
  double *gap;
  int64_t *doubt;  // of the claim that W is optimal
};

struct StreamJob : Batch {
  const void *A, *B, *start, *column_squares;  // the last holds the squared column norms of gain·A
  const double *gain, *gradient_scale;
  const int64_t *budget;
  double tol, patience;
  int64_t workers;  // the threads that share each product
  void *W, *R, *multiplier;
  double *value;
  int64_t *iterations, *status;
};

// Least squares. X has `rows` rows and m columns, and Y has k. The arrays of type double are
// those of _least_squares/sums.py. `weights` may be null.
struct Data : Batch {
  const void *X, *Y;
  const double *weights;
  const int64_t *X_owners, *Y_owners, *weights_owners;  // each item's matrix, if some are shared
  int64_t rows;
};

struct SumsJob : Data {
  int64_t centred;
  double *x_origin, *x_offset, *y_origin, *y_offset;
  double *total, *x_unit, *y_unit, *xx, *xy, *yy;
};

struct ErrorJob : Data {
  const double *x_origin, *x_offset, *y_origin, *y_offset, *W;
  double *error, *bias;
};

// A fit with m = k, whose answer is in closed form.
struct SquareData : Data {
  int64_t centred, rotation, has_scale;
  double rank_tolerance;
};

struct BalancedJob : SquareData {
  double tol;
  void *W, *error, *bias, *scale, *residual;
  int64_t *unsettled;  // set if any item has no weight, is not finite or falls short of `tol`
};

// From the gradients for what that fit gives to those for its data. Any array may be null.
struct GradientJob : SquareData {
  const void *g_W, *g_error, *g_bias, *g_scale;
  void *g_X, *g_Y;
  double *g_weights;
};

struct PolarJob : Batch {
  const void *M;
  int64_t rotation;
  void *Q, *V, *s, *scale;
};

struct DerivativeJob : Batch {
  const void *Q, *V, *s, *scale, *G;
  double rank_tolerance;
  void *result;
};

// The polar factor of M by products. For the derivative M is the direction, and the rest is read.
struct ProductsJob : Batch {
  const void *M;
  double condition;  // items that may have a larger one are left out
  void *Q, *pair, *least, *scale, *result;
};

// What a CUDA kernel is told beside its job.
struct Launch {
  int64_t tasks;         // of each block
  int64_t shared_bytes;  // that each block has
  int64_t *request;      // if not null, it gets the bytes that a block needs, and nothing else runs
};
