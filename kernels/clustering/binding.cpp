#include "checking/byte_table_fields.hpp"
#include "clustering/kmeans.hpp"
#include "common/array_views.hpp"

namespace lowdim {
namespace {

Assignments assignments(const Array2<int32_t>& nearest, const Array1<double>& distances,
                        size_t rows, size_t centres) {
    require(nearest.shape(0) == rows && distances.size() == rows);
    require(nearest.shape(1) > 0 && nearest.shape(1) <= centres && centres < size_t{1} << 30);
    return {view(nearest), distances.data()};
}

template <class T>
void assign_array(Array2<const T> rows, Array2<const T> centres, ByteTableFields fields,
                  Array2<int32_t> nearest, Array1<double> distances) {
    const ByteTable table = byte_table_of(fields, rows.shape(1));
    require(centres.shape(1) == table.width && centres.shape(0) == table.rows);
    assign_dense(view(rows), view(centres), table,
                 assignments(nearest, distances, rows.shape(0), table.rows));
}

void gains(Array2<const float> rows, ByteTableFields fields, Array1<const double> weights,
           Array1<const double> nearest, Array1<float> out) {
    const ByteTable table = byte_table_of(fields, rows.shape(1));
    require(weights.size() == rows.shape(0) && nearest.size() == rows.shape(0));
    require(out.size() == table.padded_rows());
    add_seed_gains(view(rows), table, weights.data(), nearest.data(), out.data());
}

template <class T>
void assign_csr(Csr<T> csr, Array2<const T> centres, Array1<const double> centre_squares,
                Array2<int32_t> nearest, Array1<double> distances) {
    const SparseRows<T> rows = view(csr);
    require_below(std::get<1>(csr), centres.shape(0));
    require(centre_squares.size() == centres.shape(1));
    assign_sparse(rows, view(centres), centre_squares.data(),
                  assignments(nearest, distances, rows.rows, centres.shape(1)));
}

template <class T>
void choose(Array2<const T> rows, Array2<const T> centres, Array2<const int32_t> candidates,
            Array1<int32_t> labels, Array1<T> distances) {
    require(centres.shape(1) == rows.shape(1) && candidates.shape(0) == rows.shape(0));
    require(labels.size() == rows.shape(0) && distances.size() == rows.shape(0));
    require_below(candidates, centres.shape(0));
    choose_among(view(rows), view(centres), view(candidates), labels.data(), distances.data());
}

template <class T>
void add(Array2<const T> rows, Array1<const int64_t> members, Array1<const int32_t> labels,
         Array1<const double> weights, size_t first_column, size_t end_column,
         Array2<double> sums) {
    require(labels.size() == members.size() && weights.size() == members.size());
    require(sums.shape(1) == rows.shape(1) && end_column <= rows.shape(1));
    require_below(members, rows.shape(0));
    require_below(labels, sums.shape(0));
    add_to_clusters(view(rows), members.data(), labels.data(), weights.data(), members.size(),
                    first_column, end_column, view(sums));
}

}  // namespace

void bind_clustering(nb::module_& module) {
    define(module, "assign_dense", assign_array<float>, assign_array<double>);
    define(module, "seed_gains", gains);
    define(module, "assign_sparse", assign_csr<float>, assign_csr<double>);
    define(module, "choose_among", choose<float>, choose<double>);
    define(module, "add_to_clusters", add<float>, add<double>);
}

}  // namespace lowdim
