// The peer: Gaussian weights of the Laplacian as the fastest C++ libraries compute them, with
// nanoflann's k-d tree and Eigen's LU of each kernel matrix. They are noise at a small ε.
#include <Eigen/LU>
#include <nanoflann.hpp>

template <int DIM> struct Cloud {
  const double* coordinates;
  size_t count;
  size_t kdtree_get_point_count() const { return count; }
  double kdtree_get_pt(size_t node, size_t axis) const { return coordinates[DIM * node + axis]; }
  template <class Box> bool kdtree_get_bbox(Box&) const { return false; }
};

template <int DIM> void laplacian(Cloud<DIM> cloud, int size, double eps, double* weights) {
  using Metric = nanoflann::L2_Simple_Adaptor<double, Cloud<DIM>>;
  const nanoflann::KDTreeSingleIndexAdaptor<Metric, Cloud<DIM>, DIM> tree(DIM, cloud, {20});
#pragma omp parallel
  {
    std::vector<uint32_t> found(size);
    Eigen::ArrayXd r2(size);
    Eigen::Array<double, Eigen::Dynamic, DIM> x(size, DIM);
    Eigen::ArrayXXd distances(size, size);
    Eigen::PartialPivLU<Eigen::MatrixXd> factors(size);
#pragma omp for
    for (size_t row = 0; row < cloud.count; ++row) {
      tree.knnSearch(cloud.coordinates + DIM * row, size, found.data(), r2.data());
      for (int i = 0; i < size; ++i)
        for (int d = 0; d < DIM; ++d) x(i, d) = eps * cloud.kdtree_get_pt(found[i], d);
      for (int i = 0; i < size; ++i)
        distances.col(i) = (x.rowwise() - x.row(i)).square().rowwise().sum();
      factors.compute((-distances).exp().matrix());
      r2 *= eps * eps;  // Δ exp(−ε²r²) = ε² (4ε²r² − 2 dim) exp(−ε²r²)
      Eigen::VectorXd::Map(weights + size * row, size) =
          factors.solve((eps * eps * (4 * r2 - 2 * DIM) * (-r2).exp()).matrix());
    }
  }
}

extern "C" void baseline(const double* nodes, size_t count, int dim, int size, double eps,
                         double* weights) {
  if (dim == 2)
    laplacian<2>({nodes, count}, size, eps, weights);
  else
    laplacian<3>({nodes, count}, size, eps, weights);
}
