#include "common/array_views.hpp"
#include "fitting/pair_motions.hpp"

namespace lowdim {
namespace {

void gaps(Array2<const float> points, Array2<const float> motion, Array1<const int64_t> first,
          Array1<const int64_t> second, Array2<float> out) {
    require(motion.shape(0) == points.shape(0) && motion.shape(1) == points.shape(1));
    require(points.shape(1) % (cache_line / sizeof(float)) == 0);
    require(second.size() == first.size() && out.shape(0) == 2 && out.shape(1) == first.size());
    require_below(first, points.shape(0));
    require_below(second, points.shape(0));
    gap_products(view(points), view(motion), first.data(), second.data(), view(out));
}

}  // namespace

void bind_fitting(nb::module_& module) { define(module, "gap_products", gaps); }

}  // namespace lowdim
