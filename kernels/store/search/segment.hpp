// One segment of an index, and the choice of how to search it.
//
// If the segment has a graph that is tuned for the search, each query walks it (graph_walk.hpp).
// Otherwise, and for each query whose walk fails, the first of these that applies is used:
//   1. the inverted index of sparse rows (postings.hpp);
//   2. a scan of the one-bit codes (screen.hpp), unless the search is exact;
//   3. an exact scan of rows rounded to bytes (sure_scan.hpp);
//   4. measuring every row.
//
// To measure a row is to compute its value for a query from the stored row. A walk is a beam search
// of the graph. A row is allowed if it is not deleted and passes the search's filter.
#pragma once

#include <array>
#include <variant>

#include "store/search/code_scorer.hpp"
#include "store/search/graph_walk.hpp"
#include "store/search/hardness.hpp"
#include "store/search/postings.hpp"
#include "store/search/rabitq.hpp"
#include "store/search/screen.hpp"
#include "store/search/sure_scan.hpp"

namespace lowdim {

// How searches for up to `count` neighbours walk a graph. calibration.py finds the numbers.
struct WalkPlan {
    BeamSize beam;
    size_t budget;    // the most nodes to score; a walk that needs more gives way to the scan
    Hardness limits;  // A query that is beyond any of these is scanned too.
};

// A segment's neighbour graph. Equal rows share one node.
struct Graph {
    AnyNodes nodes;
    Stored<uint32_t> edges;          // each node's neighbours, padded with no_node
    Matrix<const uint32_t> entries;  // the nodes at which walks start
    Matrix<const uint32_t> copies;   // pairs of a node and a further row that equals it, in order
    double row_length;            // for the dot metric, every row's length with its height; else 0
    std::vector<WalkPlan> plans;  // the plans, by ascending number of neighbours
};

// Walks that tuning or `neighbors` sets up. Each matrix has a row for each query, or none.
struct Trial {
    WalkPlan plan;                    // the plan to use in place of the graph's
    Matrix<const uint32_t> starts;    // the nodes to start from in place of the entry points
    Matrix<const uint32_t> withheld;  // the nodes to treat as absent
    // This gets the number of nodes scored, and then the hardness. If it has rows, no query is
    // scanned.
    Matrix<float> outcomes;
};

struct SearchParams {
    size_t count;              // the neighbours wanted, or 0 for every row within the limit
    double limit;              // No row with a larger value is wanted.
    const ScanBounds& bounds;  // the error bounds for the recall that is asked for
    bool may_walk;             // whether graphs may be used
    const Trial* trial;        // null in an ordinary search
    ThreadShare share;  // Threads split only segments that are all scanned by their binary codes.
};

using RowStore =
    std::variant<DenseRows<float>, DenseRows<double>, CsrRows<float>, CsrRows<double>, CodedRows>;

inline bool is_dense(const RowStore& rows) {
    return std::holds_alternative<DenseRows<float>>(rows) ||
           std::holds_alternative<DenseRows<double>>(rows);
}

inline bool is_compressed(const RowStore& rows) { return std::holds_alternative<CodedRows>(rows); }

inline bool is_sparse(const RowStore& rows) { return !is_dense(rows) && !is_compressed(rows); }

struct Segment {
    size_t size;                       // the number of rows, with those that are deleted
    RowStore rows;                     // the rows that candidates are measured against
    Quantizer quantizer;               // the map from rows to codes
    BinaryCodes codes;                 // each row's one-bit code
    std::optional<Postings> postings;  // an inverted index, for some sparse rows
    std::optional<Graph> graph;        // a neighbour graph, once the segment is tuned
};

// A segment as one search sees it.
class SegmentSearch {
  public:
    // `allowed` has a bit for each row, or is null for all. With `gathers`, the allowed rows' codes
    // are copied together first, which repays many queries.
    SegmentSearch(const Segment& segment, size_t first_row, const uint64_t* allowed, bool gathers)
        : segment_(&segment), first_row_(first_row), allowed_(allowed) {
        if (allowed && gathers) gathered_ = std::make_unique<GatheredCodes>(segment.codes, allowed);
    }

    size_t size() const { return segment_->size; }

    // Gives each query's collector its nearest rows in this segment.
    void run(const Queries& queries, const SearchParams& params, Collector* collectors) const {
        const Segment& segment = *segment_;
        const std::unique_ptr<Scorer> scorer =
            std::visit([&](const auto& rows) { return rows.scorer(queries); }, segment.rows);
        for (size_t q = 0; q < queries.count; ++q)
            collectors[q].enter(*scorer, first_row_, allowed_);
        const WalkPlan* plan = plan_for(params);
        std::vector<uint32_t> to_scan = numbers_below(queries.count);
        if (plan)
            to_scan = segment.graph->nodes.with_precision([&](const auto& nodes) {
                return walk(nodes, *scorer, queries, params, *plan, collectors);
            });
        if (prefers_postings())
            search_postings(queries, params, collectors);
        else if (!to_scan.empty())
            scan(queries, to_scan, params, collectors);
        for (size_t q = 0; q < queries.count; ++q) collectors[q].drain();
    }

  private:
    // Returns whether to search the inverted index. A scan of the gathered codes is quicker if a
    // filter allows very few rows.
    bool prefers_postings() const {
        constexpr size_t rows_per_allowed_row = 64;
        if (!segment_->postings) return false;
        const bool allows_few = gathered_ && gathered_->rows.size() * rows_per_allowed_row < size();
        return !(allows_few && segment_->quantizer.dimensions());
    }

    // Returns the narrowest plan that finds enough neighbours, or null if there is to be no walk.
    const WalkPlan* plan_for(const SearchParams& params) const {
        if (!segment_->graph || !params.may_walk) return nullptr;
        if (params.trial) return &params.trial->plan;
        for (const WalkPlan& plan : segment_->graph->plans)
            if (params.count <= plan.beam.count) return &plan;
        return nullptr;
    }

    // Walks the graph for each query, and reranks its beam. Returns the queries left for the scan.
    template <class Nodes>
    std::vector<uint32_t> walk(const Nodes& nodes, const Scorer& scorer, const Queries& queries,
                               const SearchParams& params, const WalkPlan& plan,
                               Collector* collectors) const {
        const Graph& graph = *segment_->graph;
        const Trial* trial = params.trial;
        const Rotated rotated = segment_->quantizer.rotate(queries.dense, false, graph.row_length);
        const auto is_deleted = [&](uint32_t node) {
            return allowed_ &&
                   !is_set(allowed_, std::min<size_t>(nodes.tail(node).row, size() - 1));
        };
        Walker& walker = this_threads_walker();
        Probe probe;
        std::vector<uint32_t> to_scan;
        std::vector<uint32_t> rows;
        for (size_t q = 0; q < queries.count; ++q) {
            nodes.probe_of_query(rotated.matrix()[q], probe);
            walker.start(nodes.size(), plan.beam);
            queue_first_nodes(walker, trial, q);
            const size_t scored = walker.walk(nodes, graph.edges, probe, plan.budget, is_deleted);
            const bool is_done =
                scored <= plan.budget && walker.beam.is_complete() && !rotated.is_unbounded(q);
            const Hardness hardness =
                is_done ? hardness_of(nodes, walker.beam, rotated.matrix()[q], probe) : Hardness{};
            const bool is_reported = trial && trial->outcomes.rows;
            if (is_reported) {
                trial->outcomes[q][0] = float(scored);
                std::copy(hardness.begin(), hardness.end(), trial->outcomes[q] + 1);
            }
            if (!is_done || !is_within(hardness, plan.limits)) {
                if (!is_reported) to_scan.push_back(q);
                continue;
            }
            rows_to_rerank(nodes, probe, walker.beam, params.count, rows);
            rerank(scorer, rows, collectors[q]);
            if (!collectors[q].is_full() && !is_reported)
                throw Corruption("The graph of the index is damaged.");
        }
        return to_scan;
    }

    // Queues the nodes at which query q starts: the graph's entry points, unless a trial has
    // others.
    void queue_first_nodes(Walker& walker, const Trial* trial, size_t q) const {
        const Matrix<const uint32_t> entries = segment_->graph->entries;
        if (trial && trial->withheld.rows)
            walker.withhold(trial->withheld[q], trial->withheld.columns);
        if (trial && trial->starts.rows)
            walker.queue(trial->starts[q], trial->starts.columns);
        else
            walker.queue(entries.data, entries.rows);
    }

    // Measures some rows, and fetches later ones meanwhile.
    static void rerank(const Scorer& scorer, const std::vector<uint32_t>& rows,
                       Collector& collector) {
        constexpr size_t ahead = 4;
        for (size_t at = 0; at < rows.size() + ahead; ++at) {
            if (at < rows.size()) scorer.prefetch(rows[at]);
            if (at >= ahead) collector.measure(rows[at - ahead]);
        }
    }

    // Sets `rows` to the allowed rows of the beam's first `count` living nodes, and of each later
    // node whose estimate is so near the last of those that their errors could swap them.
    template <class Nodes>
    void rows_to_rerank(const Nodes& nodes, const Probe& probe, const Beam& beam, size_t count,
                        std::vector<uint32_t>& rows) const {
        constexpr float deviations = 3;
        const Matrix<const uint32_t> copies = segment_->graph->copies;
        const auto* pairs = reinterpret_cast<const std::array<uint32_t, 2>*>(copies.data);
        const auto add_if_allowed = [&](uint32_t row) {
            const bool is_allowed = row < size() && (!allowed_ || is_set(allowed_, row));
            if (is_allowed) rows.push_back(row);
            return is_allowed;
        };
        rows.clear();
        float last = INFINITY;
        size_t living = 0;
        for (size_t at = 0; at < beam.size(); ++at) {
            const Neighbour entry{beam.distance(at), beam.node(at)};
            const NodeTail tail = nodes.tail(entry.node);
            const float error = tail.error + probe.tail.error;
            // Both codes' errors point in random directions, which gives this standard deviation.
            const float spread = 2 * error * (std::sqrt(std::abs(last)) + error / 4) /
                                 std::sqrt(float(nodes.dimensions));
            const float rounding = 2e-6f * (std::abs(tail.own) + probe.tail.own + std::abs(last));
            if (entry.distance > last + deviations * spread + rounding) continue;
            // A node stands for its own row, and for as many equal rows as may be needed.
            size_t added = add_if_allowed(tail.row);
            const std::array<uint32_t, 2> first{entry.node, 0};
            for (auto* pair = std::lower_bound(pairs, pairs + copies.rows, first);
                 pair < pairs + copies.rows && (*pair)[0] == entry.node && added < count; ++pair)
                added += add_if_allowed((*pair)[1]);
            if (beam.is_deleted(at)) continue;
            ++living;
            if (living == count) last = entry.distance;
        }
    }

    // Searches every allowed row for the chosen queries, in the quickest way that applies.
    void scan(const Queries& queries, const std::vector<uint32_t>& chosen,
              const SearchParams& params, Collector* collectors) const {
        constexpr size_t fewest_for_bytes = 4;  // Fewer queries do not repay rounding every row.
        if (segment_->quantizer.dimensions() && !params.bounds.is_exact)
            scan_codes(queries, chosen, params, collectors);
        else if (chosen.size() >= fewest_for_bytes && is_dense(segment_->rows))
            scan_bytes(queries, chosen, collectors);
        else
            measure_all(chosen, collectors);
    }

    // Scans the one-bit codes for the chosen queries.
    void scan_codes(const Queries& queries, const std::vector<uint32_t>& chosen,
                    const SearchParams& params, Collector* collectors) const {
        const BinaryCodes& codes = gathered_ ? gathered_->codes : segment_->codes;
        const Quantizer& quantizer = segment_->quantizer;
        const Rotated rotated = quantizer.rotate(queries.dense, true);
        Screen screen(codes, gathered_ ? nullptr : allowed_, params.bounds, queries.count,
                      collectors);
        for (const uint32_t q : chosen)
            screen.prepare(q, rotated.matrix()[q],
                           quantizer.terms_for(rotated, q, codes.largest_own));
        screen.collect(chosen, params.share);
    }

    // Measures every allowed row for the chosen queries, a block of rows at a time.
    void measure_all(const std::vector<uint32_t>& chosen, Collector* collectors) const {
        for (size_t first = 0; first < size(); first += block_rows) {
            uint64_t rows = ~uint64_t{0} >> (block_rows - std::min(block_rows, size() - first));
            if (allowed_) rows &= allowed_[first / block_rows];
            for (size_t at = 0; rows && at < chosen.size(); ++at)
                for_each_bit(rows,
                             [&](size_t row) { collectors[chosen[at]].measure(first + row); });
        }
    }

    // Searches the rows exactly by their bytes. They must be dense.
    void scan_bytes(const Queries& queries, const std::vector<uint32_t>& chosen,
                    Collector* collectors) const {
        const Quantizer& quantizer = segment_->quantizer;
        const auto scan_rows = [&](const auto& rows) {
            scan_exactly(rows, gathered_ ? &gathered_->rows : nullptr, quantizer.scale,
                         quantizer.centre, queries.dense, chosen, collectors);
        };
        if (std::holds_alternative<DenseRows<float>>(segment_->rows))
            scan_rows(std::get<DenseRows<float>>(segment_->rows));
        else
            scan_rows(std::get<DenseRows<double>>(segment_->rows));
    }

    // Searches the inverted index for every query.
    void search_postings(const Queries& queries, const SearchParams& params,
                         Collector* collectors) const {
        const SparseRows<double>& rows = queries.sparse;
        PostingsSearch search;
        for (size_t q = 0; q < rows.rows; ++q)
            search.run(*segment_->postings, segment_->quantizer.metric, segment_->quantizer.scale,
                       rows.columns + rows.starts[q], rows.values + rows.starts[q],
                       rows.starts[q + 1] - rows.starts[q], params.count, collectors[q]);
    }

    const Segment* segment_;
    size_t first_row_;         // the position of the segment's first row in the index
    const uint64_t* allowed_;  // a bit for each row, or null for all
    std::unique_ptr<GatheredCodes> gathered_;  // the allowed rows' codes, or null
};

}  // namespace lowdim
