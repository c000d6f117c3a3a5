// The problems of residuals.py for Ceres, with its automatic derivatives.
#include <ceres/ceres.h>
#include <ceres/rotation.h>

namespace {

struct Reprojection {
  const double* pixel;

  template <typename T>
  bool operator()(const T* camera, const T* point, T* misfit) const {
    T seen[3];
    ceres::AngleAxisRotatePoint(camera, point, seen);
    const T depth = -(seen[2] + camera[5]);
    const T u = (seen[0] + camera[3]) / depth, v = (seen[1] + camera[4]) / depth;
    const T radius = u * u + v * v;
    const T zoom = camera[6] * (1.0 + radius * (camera[7] + radius * camera[8]));
    misfit[0] = zoom * u - pixel[0];
    misfit[1] = zoom * v - pixel[1];
    return true;
  }
};

template <typename T>
using Matrix = Eigen::Matrix<T, 3, 3, Eigen::RowMajor>;
template <typename T>
using Vector = Eigen::Matrix<T, 3, 1>;

template <typename T>
Matrix<T> rotation(const T* pose) {
  const T real_first[4] = {pose[6], pose[3], pose[4], pose[5]};
  Matrix<T> matrix;
  ceres::QuaternionToRotation(real_first, matrix.data());
  return matrix;
}

struct Edge {
  const double *step, *turn, *weights;

  template <typename T>
  bool operator()(const T* from, const T* to, T* misfit) const {
    const Matrix<T> here = rotation(from), there = rotation(to);
    Eigen::Map<Vector<T>> of_step(misfit);
    Eigen::Map<Matrix<T>> of_turn(misfit + 3);
    of_step = (Vector<T>(to) - Vector<T>(from) - here * Vector<double>(step)) * weights[0];
    of_turn = (there - here * Matrix<double>(turn)) * weights[1];
    return true;
  }
};

struct Length {
  template <typename T>
  bool operator()(const T* pose, T* misfit) const {
    misfit[0] = Eigen::Matrix<T, 4, 1>(pose + 3).squaredNorm() - 1.0;
    return true;
  }
};

struct Anchor {
  double start[7];

  template <typename T>
  bool operator()(const T* pose, T* misfit) const {
    for (int k = 0; k < 7; ++k) misfit[k] = pose[k] - start[k];
    return true;
  }
};

template <int... Sizes, typename Residual, typename... Blocks>
void add(ceres::Problem& problem, const Residual& residual, Blocks... blocks) {
  auto* cost = new ceres::AutoDiffCostFunction<Residual, Sizes...>(new Residual(residual));
  problem.AddResidualBlock(cost, nullptr, blocks...);
}

// Writes the seconds without set-up, the cost, and the number of steps to `outcome`.
void solve(ceres::Problem& problem, const char* solver, int threads, double* outcome) {
  ceres::Solver::Options options;
  ceres::StringToLinearSolverType(solver, &options.linear_solver_type);
  if (options.linear_solver_type == ceres::ITERATIVE_SCHUR)
    options.preconditioner_type = ceres::SCHUR_JACOBI;
  options.num_threads = threads;
  options.max_num_iterations = 200;
  options.logging_type = ceres::SILENT;
  ceres::Solver::Summary summary;
  ceres::Solve(options, &problem, &summary);
  outcome[0] = summary.minimizer_time_in_seconds;
  outcome[1] = summary.final_cost;
  outcome[2] = summary.iterations.size() - 1;
}

}  // namespace

extern "C" void bundle(int views, double* cameras, double* points, const long* camera,
                       const long* point, const double* pixels, const char* solver, int threads,
                       double* outcome) {
  ceres::Problem problem;
  for (int k = 0; k < views; ++k)
    add<2, 9, 3>(problem, Reprojection{pixels + 2 * k}, cameras + 9 * camera[k],
                 points + 3 * point[k]);
  solve(problem, solver, threads, outcome);
}

extern "C" void pose_graph(int nodes, int edges, double* poses, const long* pairs,
                           const double* steps, const double* turns, const double* weights,
                           const char* solver, int threads, double* outcome) {
  ceres::Problem problem;
  for (int k = 0; k < edges; ++k)
    add<12, 7, 7>(problem, Edge{steps + 3 * k, turns + 9 * k, weights + 2 * k},
                  poses + 7 * pairs[2 * k], poses + 7 * pairs[2 * k + 1]);
  for (int k = 0; k < nodes; ++k) add<1, 7>(problem, Length{}, poses + 7 * k);
  Anchor anchor;
  std::copy(poses, poses + 7, anchor.start);
  add<7, 7>(problem, anchor, poses);
  solve(problem, solver, threads, outcome);
}
