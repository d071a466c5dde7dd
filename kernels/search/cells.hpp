// Scans only the cells whose centres are nearly as close to a query as the closest.
#pragma once

#include "checking/byte_products.hpp"
#include "search/screen.hpp"

namespace lowdim {

struct Cells {
    ByteTable centres;
    const float* owns;      // what each centre adds to its value
    const int64_t* starts;  // each cell's first place, and then that of the rows in no cell
    // For each query: a cell is opened if its centre's value passes the best one by at most the
    // first of these times the query's limit, plus the second.
    Matrix<const double> reaches;
};

struct Work {
    size_t scanned = 0, measured = 0;  // places in cells, and rows
};

inline Work search_cells(const Codes& codes, const Cells& cells, Matrix<const float> rotated,
                         const QueryTerms* terms, Collector* collectors) {
    const size_t count = cells.centres.rows;
    const Screen screen(codes, rotated, terms);
    Work work;
    const auto open = [&](size_t cell, const uint32_t* queries, size_t visitors) {
        screen.collect(cells.starts[cell], cells.starts[cell + 1], queries, visitors, collectors);
        work.scanned += visitors * (cells.starts[cell + 1] - cells.starts[cell]);
    };
    const auto reach = [&](size_t q) {
        // An estimate from codes can be below zero.
        return float(cells.reaches[q][0] * std::max(0.0, collectors[q].limit()) / terms[q].unit +
                     cells.reaches[q][1]);
    };

    // Each query first finds a limit alone. Then queries go through the cells together, so as to
    // share their loads: the nearer cells first, as those may lower the limit.
    struct Visit {
        uint32_t query;
        float gap;
    };
    std::vector<std::vector<Visit>> visits(2 * count);
    Scratch<float> gaps(cells.centres.padded_rows());
    const auto plan = [&](size_t q, Rounded, const float* products) {
        const float own_weight = float(terms[q].own_weight), gain = float(terms[q].gain);
        for (size_t c = 0; c < count; ++c)
            gaps[c] = own_weight * cells.owns[c] - gain * products[c];
        const uint32_t query = q;
        float least = INFINITY;
        size_t opened = 0;
        for (; opened < 8 && collectors[q].limit() == INFINITY; ++opened) {
            const size_t cell = std::min_element(&gaps[0], &gaps[count]) - &gaps[0];
            if (!std::isfinite(gaps[cell])) break;
            least = std::min(least, gaps[cell]);
            gaps[cell] = INFINITY;
            open(cell, &query, 1);
            collectors[q].drain();
        }
        const float furthest = std::isfinite(terms[q].length) ? reach(q) : NAN;
        for (size_t at = 0; at < count; at += lanes<float>)
            for_each_bit(lanes_not_above(load(&gaps[at]) - least, broadcast(furthest)),
                         [&](size_t lane) {
                             const size_t cell = at + lane;
                             if (cell >= count || gaps[cell] == INFINITY) return;
                             const float gap = std::isnan(furthest) ? NAN : gaps[cell] - least;
                             visits[cell + count * (3 * gap > furthest)].push_back({query, gap});
                         });
    };
    scan_byte_products(rotated.rows, [&](size_t q) { return rotated[q]; }, cells.centres, plan);

    std::vector<uint32_t> queries;
    std::vector<float> reaches(rotated.rows);
    for (size_t wave = 0; wave < 2; ++wave) {
        for (size_t q = 0; q < rotated.rows; ++q)
            collectors[q].measure_promising(), reaches[q] = reach(q);
        for (size_t cell = 0; cell < count; ++cell) {
            queries.clear();
            for (const Visit& visit : visits[wave * count + cell])
                if (!(visit.gap > reaches[visit.query])) queries.push_back(visit.query);
            if (!queries.empty()) open(cell, queries.data(), queries.size());
        }
    }
    screen.collect(cells.starts[count], codes.places, numbers_below(rotated.rows).data(),
                   rotated.rows, collectors);
    for (size_t q = 0; q < rotated.rows; ++q)
        collectors[q].drain(), work.measured += collectors[q].measured();
    return work;
}

}  // namespace lowdim
