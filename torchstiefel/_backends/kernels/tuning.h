// The kernels' constants. Those of the first group are Python's as well, under the same names and
// with their reasons there; a test holds the two together.
constexpr int CONVERGED = 0, MAX_ITER = 1, STALLED = 2, RUNNING = -1, SLOW = -2;
constexpr double ROUNDING = 8;
constexpr double CHOLESKY_SHIFT = 16;
constexpr double SLACK_RESIDUALS = 4;
constexpr double LONGEST_STEP = 0.7;
constexpr double RADIUS_GROWTH = 2, RADIUS_CUT = 0.25;
constexpr double SHORT_STEP = 1e-6;
constexpr double NEGLIGIBLE_GRADIENT = 0.25;
constexpr double GRACE = 0.125;
constexpr double STIFF_SPREADS = 100;
constexpr double LONGEST_RADIUS = 1, KEEP_RATIO = 0.25, EXPAND_RATIO = 0.7, RADIUS_SHRINK = 0.35;
constexpr double SHARE = 0.1, DAMPING_RISE = 4, DAMPING_FALL = 0.1, SHARP_FORCING = 1e-4;
constexpr double SUM_ERRORS = 4, SQUARED_ERRORS = 64, PROGRESS = 0.5;
constexpr double IDLE_STEPS = 4, QUIET_REVIEWS = 3, QUIET_GRADED = 40, STUCK_MARGIN = 16;
constexpr double LEAST_WEIGHT = 1e-4, RESTORE_RATE = 0.8;
constexpr int SPARE_STEPS = 20, STEPS_WITH_BASIS = 500, RESTORE_STEPS = 24;
constexpr double FIRST_SLACK = 0.75, CENTRING = 0.1, TO_BOUNDARY = 0.85;
constexpr double FEASIBLE_ENOUGH = 1e-4, BARRIER_ERRORS = 1e3, TIE_ERRORS = 16, DEPTH = 2.5;
constexpr int INTERIOR_STEPS = 60;
constexpr double NEWTON_MARGIN = 0.2, ROUNDING_MARGIN = 0.02;
constexpr double LONGEST_NEWTON_STEP = 0.3, ADJOINT_ACCURACY = 1e-2, GOAL_FOR_A_TEST = 1e-9;
constexpr int PLAIN_STEPS = 200, NEWTON_STEPS = 8, IRREGULAR = 0, REGULAR = 1, PROVEN = 2;
constexpr int VERIFIED = 0, UNVERIFIED = 1, UNDECIDED = 2, GRID_POINTS = 12;
constexpr int ROWS_TO_INVERT = 16;
constexpr double SAME_BASIN = 1e-2, STRONG_TURN = 0.1, MOST_MIXING = 0.25, WEAK_ROW = 1e-2;
constexpr double GRID_RATIO = 0.125, GAP_ERRORS = 32;
constexpr double WEAK = 1e-6, DOUBT = 1e-6, RESIDUE = 1e-24, DOUBLE_RANK_ERRORS = 64;

// Steps between reviews. Python takes more, because there a review makes the host wait.
constexpr int REVIEW_STEPS = 4;
// Steps between refreshes. Single precision takes half as many, and so Python always does.
constexpr int REFRESH_STEPS = 64;
// mean(λ²) − mean(λ)² is trusted down to this many rounding errors. Python allows for more,
// because it does not always remove a multiple of I from A first.
constexpr double CANCELLATION_ERRORS = 64;
// Single-precision products leave errors in proportion to the distance travelled. They are cleared
// when ‖R‖ has fallen by this factor, which is a few hundred rounding errors of that type.
constexpr double LOW_PRECISION_GAIN = 3e-5;
// Steps for an extreme eigenvector. One that needs more belongs to a stiff A.
constexpr double EIGENVECTOR_STEPS = 200;
// The residual at which an escape direction is good enough, relative to the gradient's scale or,
// if that is less, to ESCAPE_SPREADS times the spread of Λ, which a stiff A does not inflate.
constexpr double ESCAPE_ACCURACY = 1e-4, ESCAPE_SPREADS = 10;
// Most restarts lead nowhere better. One that is no better when ‖R‖ is down to this share of ‖B‖
// and of the spread of Λ is given up, as it has less than the square of that left to gain.
constexpr double HOPELESS = 1e-5;
