#include <nanobind/stl/optional.h>

#include "common/array_views.hpp"
#include "search/exact_values.hpp"
#include "search/nearest.hpp"

namespace lowdim {
namespace {

// Bits, factors, and the number of rows.
using CodeFields = std::tuple<Array2<const uint8_t>, Array2<const float>, size_t>;
// Rotated queries, their terms, how many rows each wants, and room for how many it got.
using QueryFields = std::tuple<Array2<const float>, Array2<const double>, size_t, Array1<int64_t>>;
// The mapped bytes, their checksums, which are checked, and the first seed.
using SealFields =
    std::optional<std::tuple<Bytes, Array1<const uint64_t>, Array1<uint8_t>, uint64_t>>;

Seal seal_of(const SealFields& fields) {
    if (!fields) return {};
    const auto& [data, checksums, is_checked, first_seed] = *fields;
    const size_t blocks = divide_up(data.size(), Seal::block_bytes);
    require(checksums.size() == blocks && is_checked.size() == blocks);
    return {data.data(), data.size(), checksums.data(), is_checked.data(), first_seed};
}

Metric metric_of(int number) {
    require(number >= 0 && number <= int(Metric::dot));
    return Metric(number);
}

// Returns every query's matches in turn, as the bytes of (value, row) pairs.
template <class Exact>
Packed run(const CodeFields& code_fields, const QueryFields& queries, size_t stored_rows,
           size_t exact_queries, const Exact& exact) {
    const auto& [bits, factors, rows] = code_fields;
    const auto& [rotated, terms, count, counts] = queries;
    const size_t code_bytes = bits.shape(1) / block_rows, blocks = divide_up(rows, block_rows);
    require(rows <= stored_rows && bits.shape(1) % (block_rows * bytes_per_widening) == 0);
    require(code_bytes <= 1024 && rotated.shape(1) == 8 * code_bytes);
    require(bits.shape(0) >= blocks && factors.shape(0) >= blocks &&
            factors.shape(1) == 3 * block_rows);
    require(rotated.shape(0) == exact_queries && counts.size() == exact_queries);
    require(terms.shape(0) == exact_queries && terms.shape(1) * 8 == sizeof(QueryTerms));
    const auto found = search({bits.data(), code_bytes, factors.data(), rows}, view(rotated),
                              reinterpret_cast<const QueryTerms*>(terms.data()), count, exact);
    std::vector<Match> all;
    for (size_t q = 0; q < found.size(); ++q) {
        counts(q) = found[q].size();
        all.insert(all.end(), found[q].begin(), found[q].end());
    }
    return pack(std::move(all));
}

template <class T>
Packed dense(CodeFields codes, QueryFields queries, int metric, Array2<const T> first,
             Array2<const T> added, std::tuple<SealFields> seals, Array2<const double> exact) {
    require(added.shape(1) == first.shape(1) && exact.shape(1) == first.shape(1));
    return run(codes, queries, first.shape(0) + added.shape(0), exact.shape(0),
               DenseExact<T>(metric_of(metric), view(first), view(added),
                             seal_of(std::get<0>(seals)), view(exact)));
}

template <class T>
Packed sparse(CodeFields codes, QueryFields queries, int metric, Csr<T> first, Csr<T> added,
              std::tuple<SealFields, SealFields> seals, Csr<double> exact) {
    const SparseRows<T> first_rows = view(first), added_rows = view(added);
    const SparseRows<double> exact_rows = view(exact);
    return run(
        codes, queries, first_rows.rows + added_rows.rows, exact_rows.rows,
        SparseExact<T>(metric_of(metric), first_rows, added_rows, seal_of(std::get<0>(seals)),
                       seal_of(std::get<1>(seals)), exact_rows));
}

}  // namespace

void bind_search(nb::module_& module) {
    define(module, "search", dense<float>, dense<double>, sparse<float>, sparse<double>);
}

}  // namespace lowdim
