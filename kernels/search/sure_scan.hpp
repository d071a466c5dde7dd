// Exact search of dense rows: a row is ruled out only by a bound that cannot be wrong.
#pragma once

#include "checking/byte_products.hpp"
#include "search/collector.hpp"
#include "search/exact_values.hpp"

namespace lowdim {

// The table holds the queries. It is centred only for distances, and the queries are of length 1
// for cosines. `chosen` lists the rows, or is null for all of them.
template <class T>
void scan_surely(TwoParts<T> rows, const int64_t* chosen, size_t count, Metric metric,
                 const ByteTable& table, Collector* collectors) {
    Scratch<float> limits(table.padded_rows());
    for (size_t q = 0; q < table.rows; ++q) limits[q] = collectors[q].bound_limit();
    const auto number = [&](size_t at) { return chosen ? size_t(chosen[at]) : at; };
    const auto screen = [&](size_t at, Rounded rounded, const float* products) {
        const float gain = metric == Metric::cosine ? 1 / rounded.length : 1;
        for (size_t first = 0; first < table.rows; first += lanes<float>) {
            Vector<float> estimates = table.distances(rounded, first, products);
            Vector<float> errors = table.distance_errors(rounded, first);
            if (metric != Metric::l2) {
                estimates = -gain * load(products + first);
                errors = gain * table.product_errors(rounded, first);
            }
            for_each_bit(
                lanes_not_above(estimates - errors, load(&limits[first])), [&](size_t lane) {
                    const size_t q = first + lane;
                    if (q >= table.rows) return;
                    collectors[q].offer(number(at), estimates[lane] - errors[lane], errors[lane]);
                    limits[q] = collectors[q].bound_limit();
                });
        }
    };
    scan_byte_products(count, [&](size_t at) { return rows[number(at)]; }, table, screen);
}

}  // namespace lowdim
