#include <nanobind/stl/vector.h>

#include "checking/byte_table_fields.hpp"
#include "search/cells.hpp"
#include "search/exact_fields.hpp"
#include "search/postings.hpp"
#include "search/self_join.hpp"
#include "search/sure_scan.hpp"

namespace lowdim {
namespace {

// Bits, factors, the number of places, and the row at each. Python has checked those rows.
using CodeFields = std::tuple<Array2<const uint8_t>, Array2<const float>, size_t,
                              std::optional<Array1<const int32_t>>>;
// The queries' terms, how many rows each wants, which are allowed, and room for how many it got.
using WishFields = std::tuple<Array2<const double>, size_t, std::optional<Bytes>, Array1<int64_t>>;
using CellFields = std::tuple<ByteTableFields, Array1<const float>, Array1<const int64_t>,
                              Array2<const double>, Array1<int64_t>>;
using PostingFields = std::tuple<size_t, size_t, Array1<const int64_t>, Array1<const int64_t>,
                                 Array1<const int32_t>, Array1<const float>, Array1<const float>,
                                 Array1<const int32_t>, Array2<const float>, Array2<const float>>;

Codes codes_of(const CodeFields& fields, size_t stored_rows) {
    const auto& [bits, factors, places, rows] = fields;
    const size_t code_bytes = bits.shape(1) / block_rows, blocks = divide_up(places, block_rows);
    require(bits.shape(1) % (block_rows * bytes_per_widening) == 0 && code_bytes <= 1024);
    require(bits.shape(0) >= blocks && factors.shape(0) >= blocks &&
            factors.shape(1) == 3 * block_rows);
    require(places <= (rows ? rows->size() : stored_rows));
    return {bits.data(), code_bytes, factors.data(), places, rows ? rows->data() : nullptr};
}

const QueryTerms* terms_of(const Array2<const double>& terms, size_t queries) {
    require(terms.shape(0) == queries && terms.shape(1) * sizeof(double) == sizeof(QueryTerms));
    return reinterpret_cast<const QueryTerms*>(terms.data());
}

Matrix<const float> rotated_for(const Codes& codes, const Array2<const float>& rotated,
                                size_t queries) {
    require(rotated.shape(0) == queries && rotated.shape(1) >= 8 * codes.code_bytes);
    return view(rotated);
}

// Returns every query's matches in turn, as the bytes of (value, row) pairs.
template <class Search>
Packed collect(const Measure& measure, const WishFields& wishes, Search search) {
    const auto& [term_rows, count, allowed, counts] = wishes;
    require(counts.size() == measure.queries && (!allowed || allowed->size() >= measure.rows));
    const QueryTerms* terms = terms_of(term_rows, measure.queries);
    const Wanted wanted{count, allowed ? allowed->data() : nullptr, measure.least_value};
    std::vector<Collector> collectors =
        collectors_for(measure.queries, *measure.exact, terms, wanted);
    search(terms, collectors.data());
    std::vector<Match> all;
    for (size_t q = 0; q < measure.queries; ++q) {
        const std::vector<Match> found = collectors[q].finish();
        counts(q) = found.size();
        all.insert(all.end(), found.begin(), found.end());
    }
    return pack(std::move(all));
}

Packed search_codes(ExactFields exact, WishFields wishes, CodeFields code_fields,
                    Array2<const float> queries,
                    std::tuple<std::optional<CellFields>> cell_fields) {
    const Measure measure = any_measure(exact);
    const Codes codes = codes_of(code_fields, measure.rows);
    const Matrix<const float> rotated = rotated_for(codes, queries, measure.queries);
    return collect(measure, wishes, [&](const QueryTerms* terms, Collector* collectors) {
        if (!std::get<0>(cell_fields))
            return Screen(codes, rotated, terms)
                .collect(0, codes.places, numbers_below(rotated.rows).data(), rotated.rows,
                         collectors);
        const auto& [table, owns, starts, reaches, tally] = *std::get<0>(cell_fields);
        const Cells cells{byte_table_of(table, rotated.columns), owns.data(), starts.data(),
                          view(reaches)};
        require_starts(starts, codes.places);
        for (size_t i = 0; i < starts.size(); ++i) require(starts(i) % block_rows == 0);
        require(owns.size() == cells.centres.rows && starts.size() == owns.size() + 1 &&
                owns.size() > 0);
        require(reaches.shape(0) == rotated.rows && reaches.shape(1) == 2 && tally.size() == 2);
        const Work work = search_cells(codes, cells, rotated, terms, collectors);
        tally(0) = work.scanned, tally(1) = work.measured;
    });
}

template <class T>
Packed search_surely(DenseFields<T> exact, WishFields wishes, ByteTableFields table_fields,
                     std::tuple<std::optional<Array1<const int64_t>>> chosen_rows) {
    const Measure measure = measure_of(exact);
    const TwoParts<T> rows{view(std::get<1>(exact)), view(std::get<2>(exact))};
    const ByteTable table = byte_table_of(table_fields, rows.first.columns);
    const auto& chosen = std::get<0>(chosen_rows);
    require(table.rows == measure.queries);
    if (chosen) require_below(*chosen, measure.rows);
    return collect(measure, wishes, [&](const QueryTerms*, Collector* collectors) {
        scan_surely(rows, chosen ? chosen->data() : nullptr, chosen ? chosen->size() : measure.rows,
                    metric_of(std::get<0>(exact)), table, collectors);
    });
}

// Postings are never saved, so their contents are as Python made them.
Postings postings_of(const PostingFields& fields, size_t stored_rows) {
    const auto& [first_row, rows, columns, starts, entry_rows, values, peaks, lines, full, terms] =
        fields;
    require(starts.size() == columns.size() + 1 && size_t(starts(columns.size())) == values.size());
    require(entry_rows.size() == values.size() && peaks.size() == columns.size() &&
            lines.size() == columns.size());
    require(terms.shape(0) == 2 && terms.shape(1) >= rows + 16 && full.shape(1) == terms.shape(1));
    require(first_row + rows <= stored_rows);
    return {first_row,         rows,          columns.size(), columns.data(), starts.data(),
            entry_rows.data(), values.data(), peaks.data(),   lines.data(),   view(full),
            terms.data(),      view(terms)[1]};
}

Packed search_postings(ExactFields exact, WishFields wishes, std::vector<PostingFields> runs,
                       Csr<double> unit_queries, size_t ties_wanted) {
    const Measure measure = any_measure(exact);
    const SparseRows<double> queries = view(unit_queries);
    require(queries.rows == measure.queries);
    return collect(measure, wishes, [&](const QueryTerms* terms, Collector* collectors) {
        PostingsSearch search;
        for (const PostingFields& fields : runs) {
            const Postings postings = postings_of(fields, measure.rows);
            for (size_t q = 0; q < queries.rows; ++q) {
                const int64_t start = queries.starts[q];
                search.run(postings, queries.columns + start, queries.values + start,
                           queries.starts[q + 1] - start, terms[q], ties_wanted, collectors[q]);
            }
        }
    });
}

// The rotated queries, their terms and their places.
using JoinFields = std::tuple<Array2<const float>, Array2<const double>, Array1<const int64_t>>;

Packed join(ExactFields exact, CodeFields code_fields, JoinFields queries,
            Array1<const float> limits) {
    const Measure measure = any_measure(exact);
    const Codes codes = codes_of(code_fields, measure.rows);
    const auto& [rotated, terms, places] = queries;
    require(places.size() == measure.queries && places.size() > 0);
    require(limits.size() >= divide_up(codes.places, block_rows) * block_rows);
    require_below(places, codes.places);
    return pack(join_later(codes, rotated_for(codes, rotated, measure.queries),
                           terms_of(terms, measure.queries), places.data(), limits.data(),
                           *measure.exact));
}

void insert(Bytes packed, Array2<double> values, Array2<int64_t> others) {
    const Pair* pairs = reinterpret_cast<const Pair*>(packed.data());
    const size_t count = packed.size() / sizeof(Pair);
    require(values.shape(0) == others.shape(0) && values.shape(1) == others.shape(1));
    for (size_t i = 0; i < count; ++i)
        require(std::max<uint64_t>(pairs[i].first, pairs[i].second) < values.shape(0));
    insert_pairs(pairs, count, view(values), view(others));
}

void gather(CodeFields from, Array1<const int64_t> places, Array2<uint8_t> bits,
            Array2<float> factors) {
    const Codes codes = codes_of(from, std::get<2>(from));
    require(bits.shape(0) * block_rows >= places.size() && factors.shape(0) == bits.shape(0));
    require(bits.shape(1) == codes.code_bytes * block_rows && factors.shape(1) == 3 * block_rows);
    for (size_t i = 0; i < places.size(); ++i) require(places(i) < int64_t(codes.places));
    gather_codes(codes, places.data(), places.size(), bits.data(), factors.data());
}

}  // namespace

void bind_search(nb::module_& module) {
    define(module, "search_codes", search_codes);
    define(module, "search_surely", search_surely<float>, search_surely<double>);
    define(module, "search_postings", search_postings);
    define(module, "join_later", join);
    define(module, "insert_pairs", insert);
    define(module, "gather_codes", gather);
}

}  // namespace lowdim
