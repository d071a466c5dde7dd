// An index's rows and some queries as Python passes them, for measuring one against the other.
#pragma once

#include <nanobind/stl/optional.h>
#include <nanobind/stl/variant.h>

#include <memory>

#include "compression/layout_fields.hpp"
#include "search/code_estimates.hpp"
#include "search/exact_values.hpp"

namespace lowdim {

// The mapped bytes, their checksums, which are checked, and the first seed.
using SealFields =
    std::optional<std::tuple<Bytes, Array1<const uint64_t>, Array1<uint8_t>, uint64_t>>;
// The metric, the first and the added rows, their seals, and the queries.
template <class T>
using DenseFields =
    std::tuple<int, Array2<const T>, Array2<const T>, std::tuple<SealFields>, Array2<const double>>;
template <class T>
using SparseFields =
    std::tuple<int, Csr<T>, Csr<T>, std::tuple<SealFields, SealFields>, Csr<double>>;
// The layout, and then the members of CodedRows and of CodeQueries.
using CodedFields = std::tuple<LayoutFields,
                               std::tuple<Array2<const uint8_t>, Array2<const uint8_t>,
                                          Array1<const double>, Array2<const float>, uint8_t>,
                               std::tuple<Array2<const float>, Array2<const double>,
                                          Array2<const double>, Array1<const double>, double>>;
using ExactFields = std::variant<DenseFields<float>, DenseFields<double>, SparseFields<float>,
                                 SparseFields<double>, CodedFields>;

struct Measure {
    std::unique_ptr<Exact> exact;
    size_t rows, queries;
    double least_value;
};

inline Seal seal_of(const SealFields& fields) {
    if (!fields) return {};
    const auto& [data, checksums, is_checked, first_seed] = *fields;
    const size_t blocks = divide_up(data.size(), Seal::block_bytes);
    require(checksums.size() == blocks && is_checked.size() == blocks);
    return {data.data(), data.size(), checksums.data(), is_checked.data(), first_seed};
}

inline Metric metric_of(int number) {
    require(number >= 0 && number <= int(Metric::dot));
    return Metric(number);
}

inline double least_value(int metric) { return metric_of(metric) == Metric::dot ? NAN : 0; }

template <class T>
Measure measure_of(const DenseFields<T>& fields) {
    const auto& [metric, first, added, seals, queries] = fields;
    require(added.shape(1) == first.shape(1) && queries.shape(1) == first.shape(1));
    return {
        std::make_unique<DenseExact<T>>(metric_of(metric), TwoParts<T>{view(first), view(added)},
                                        seal_of(std::get<0>(seals)), view(queries)),
        first.shape(0) + added.shape(0), queries.shape(0), least_value(metric)};
}

template <class T>
Measure measure_of(const SparseFields<T>& fields) {
    const auto& [metric, first_csr, added_csr, seals, query_csr] = fields;
    const SparseRows<T> first = view(first_csr), added = view(added_csr);
    const SparseRows<double> queries = view(query_csr);
    return {std::make_unique<SparseExact<T>>(metric_of(metric), first, added,
                                             seal_of(std::get<0>(seals)),
                                             seal_of(std::get<1>(seals)), queries),
            first.rows + added.rows, queries.rows, least_value(metric)};
}

inline Measure measure_of(const CodedFields& fields) {
    const CodeLayout layout = layout_of(std::get<0>(fields));
    const auto& [first, added, lengths, terms, centre_mask] = std::get<1>(fields);
    const auto& [rotated, bases, pulls, gains, square_weight] = std::get<2>(fields);
    const size_t m = rotated.shape(0), n = first.shape(0) + added.shape(0);
    require(first.shape(1) == layout.bytes && added.shape(1) == layout.bytes);
    require(lengths.size() == n && terms.shape(0) == n && terms.shape(1) == 2 + layout.groups);
    require(rotated.shape(1) == layout.width + 16 && bases.shape(0) == m && pulls.shape(0) == m);
    require(bases.shape(1) > 0 && pulls.shape(1) == bases.shape(1) && gains.size() == m);
    const CodedRows rows{{view(first), view(added)}, lengths.data(), view(terms), centre_mask};
    const CodeQueries queries{view(rotated), view(bases), view(pulls), gains.data(), square_weight};
    return {std::make_unique<CodeEstimates>(layout, rows, queries), n, m, NAN};
}

inline Measure any_measure(const ExactFields& fields) {
    return std::visit([](const auto& each) { return measure_of(each); }, fields);
}

}  // namespace lowdim
