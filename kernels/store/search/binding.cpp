// Binds the search of an index's segments, and the making of their one-bit codes.
// A row's value for a query is lower for a nearer row (scorer.hpp). A slot is a row's number in its
// segment, and a position is its number among all the segments.
#include <future>

#include "store/search/segment_fields.hpp"

namespace lowdim {
namespace {

// A Segment of segment.py, read once.
struct BoundSegment {
    Owners owners;
    Segment segment;

    explicit BoundSegment(nb::handle object) {
        const Fields fields(object, owners);
        segment.size = fields["n"].as<size_t>();
        segment.quantizer = quantizer_of(fields["quantizer"]);
        segment.rows = row_store_of(fields["rows"], segment.size, segment.quantizer.width);
        segment.codes = binary_codes_of(fields["codes"], segment.quantizer.dimensions());
        require(segment.codes.places == segment.size && segment.size > 0);
        require(segment.quantizer.centre || is_sparse(segment.rows));
        const Fields postings = fields["postings"];
        if (postings) segment.postings = postings_of(postings, segment.size);
        const Fields graph = fields["graph"];
        if (graph) segment.graph = graph_of(graph, segment.quantizer, owners);
    }
};

// The string ids of a segment, read once from an Ids of ids.py.
class BoundTexts {
  public:
    explicit BoundTexts(nb::handle object) {
        const Fields fields(object, owners_);
        text_ = fields["text"].stored<uint8_t>();
        edges_ = fields["edges"].stored<int64_t>();
        require(edges_.rows > 0);
    }

    // Returns the ids at some slots, as bytes.
    nb::list at(Array1<const int64_t> slots) const {
        require_below(slots, edges_.rows - 1);
        nb::list ids;
        for (size_t at = 0; at < slots.size(); ++at) {
            const int64_t* pair = edges_.checked(slots(at), 2);
            if (pair[0] < 0 || pair[1] < pair[0] || size_t(pair[1]) > text_.rows)
                throw Corruption("The ids of the index are damaged.");
            const size_t size = pair[1] - pair[0];
            ids.append(nb::bytes(text_.checked(pair[0], size), size));
        }
        return ids;
    }

  private:
    Owners owners_;
    Stored<uint8_t> text_;   // all the ids, one after another
    Stored<int64_t> edges_;  // where each id starts, and then where the last one ends
};

// A ScanBounds as Python passes it.
using BoundsTuple = std::tuple<bool, double, double, double>;
using AnyArray = nb::ndarray<nb::ro, nb::c_contig, nb::device::cpu>;

// Returns whether two segments can be searched by the same form of a query.
bool takes_same_queries(const Segment& a, const Segment& b) {
    return a.quantizer.width == b.quantizer.width && is_dense(a.rows) == is_dense(b.rows) &&
           is_compressed(a.rows) == is_compressed(b.rows);
}

// Returns a value as users see it: a distance that is not squared, or an inner product.
double reported_value(Metric metric, double value) {
    if (metric == Metric::l2) return std::sqrt(value);
    if (metric == Metric::dot) return 0 - value;  // Unlike negation, this never gives -0.
    return value;
}

// Copies an array to `copy` if it holds aligned values of type T, and returns whether it does.
template <class T>
bool copy_if_holds(const AnyArray& array, std::vector<double>& copy) {
    const auto* values = static_cast<const T*>(array.data());
    if (array.dtype() != nb::dtype<T>() || uintptr_t(values) % sizeof(T) != 0) return false;
    copy.assign(values, values + array.size());
    return true;
}

// Copies an array of floats or doubles to `copy`. Returns false for any other array.
bool copy_as_doubles(const AnyArray& array, std::vector<double>& copy) {
    return copy_if_holds<float>(array, copy) || copy_if_holds<double>(array, copy);
}

// Searches all the segments of a snapshot, with one threshold for each query.
class Searcher {
  public:
    // Each part is a tuple of a BoundSegment, its first position, a bitmap of the rows that may be
    // found or None for all, and whether those rows' codes are copied together first.
    Searcher(nb::list parts, BoundsTuple bounds) {
        std::tie(bounds_.is_exact, bounds_.widening, bounds_.staged_widening,
                 bounds_.prefix_deviations) = bounds;
        using Part = std::tuple<nb::handle, size_t, nb::handle, bool>;
        for (const nb::handle part : parts) {
            owners_.push_back(nb::borrow(part));
            const auto [bound, first_row, bitmap, gathers] = nb::cast<Part>(part);
            const Segment& segment = nb::cast<const BoundSegment&>(bound).segment;
            Matrix<const uint64_t> allowed{};
            if (!bitmap.is_none()) allowed = Fields(bitmap, owners_).matrix<const uint64_t>();
            require(!allowed.data || allowed.rows == divide_up(segment.size, 64));
            if (!first_) first_ = &segment;
            require(takes_same_queries(segment, *first_));
            parts_.emplace_back(segment, first_row, allowed.data, gathers);
        }
        require(first_ != nullptr);
        // The largest segments bring the threshold down most.
        std::stable_sort(parts_.begin(), parts_.end(),
                         [](const auto& a, const auto& b) { return a.size() > b.size(); });
    }

    Searcher(const Searcher&) = delete;

    // Searches for a few dense queries that Python has not checked, and returns their neighbours'
    // values and rows, with as many axes as the queries have. Returns None for any input that needs
    // converting or an error message. For compressed rows, the queries must be rotated by the
    // codec, and the values are not yet those that users see.
    nb::object nearest(nb::handle input, size_t count, size_t most_queries, bool may_walk,
                       size_t threads) const {
        AnyArray array;
        const size_t width = first_->quantizer.width;
        const bool is_array = nb::try_cast(input, array, false);
        if (!is_array || array.ndim() < 1 || array.ndim() > 2) return nb::none();
        const size_t queries = array.ndim() == 1 ? 1 : array.shape(0);
        std::vector<double> copy;
        if (is_sparse(first_->rows) || array.shape(array.ndim() - 1) != width) return nb::none();
        if (queries == 0 || queries > most_queries) return nb::none();
        const bool is_copied = copy_as_doubles(array, copy);
        if (!is_copied) return nb::none();
        for (size_t q = 0; q < queries; ++q) {
            const double largest = largest_magnitude(&copy[q * width], width);
            if (!(largest <= 1 / shortest_row) || (largest > 0 && largest < shortest_row))
                return nb::none();
        }
        Results results = search({queries, {copy.data(), queries, width}, {}, {}},
                                 {count, INFINITY, bounds_, may_walk, nullptr, {}}, threads);
        if (results.rows.size() != queries * count) return nb::none();
        const Metric metric = first_->quantizer.metric;
        if (is_dense(first_->rows))
            for (double& value : results.values) value = reported_value(metric, value);
        const size_t batch_shape[] = {queries, count};
        const size_t* shape = array.ndim() == 2 ? batch_shape : &count;
        return nb::make_tuple(to_array(std::move(results.values), array.ndim(), shape),
                              to_array(std::move(results.rows), array.ndim(), shape));
    }

    // Takes Queries of row_store.py and SearchParams of executor.py. Returns every query's values
    // and rows in turn, how many each has, and how many rows were measured in all.
    nb::tuple find(nb::handle query_object, nb::handle param_object,
                   nb::handle trial_object) const {
        Owners owners;
        const Fields input(query_object, owners);
        const Fields options(param_object, owners);
        const Fields trial_fields(trial_object, owners);
        const Quantizer& quantizer = first_->quantizer;
        Queries queries{input["n"].as<size_t>(), {}, {}, {}};
        std::vector<double> copy;
        if (quantizer.centre) {
            const bool is_copied = copy_as_doubles(input["dense"].as<AnyArray>(), copy);
            require(is_copied && copy.size() == queries.count * quantizer.width);
            queries.dense = {copy.data(), queries.count, quantizer.width};
        }
        if (is_sparse(first_->rows)) {
            queries.sparse = view(input["sparse"].as<Csr<double>>());
            require(queries.sparse.rows == queries.count);
        }
        const Trial trial = trial_fields ? trial_of(trial_fields, queries.count) : Trial{};
        Results results = search(queries,
                                 {options["count"].as<size_t>(),
                                  options["limit"].as<double>(),
                                  bounds_,
                                  options["may_walk"].as<bool>(),
                                  trial_fields ? &trial : nullptr,
                                  {}},
                                 options["threads"].as<size_t>());
        return nb::make_tuple(to_array(std::move(results.values)),
                              to_array(std::move(results.rows)),
                              to_array(std::move(results.counts)), results.measured);
    }

  private:
    // The neighbours of one query after another, nearest first.
    struct Results {
        std::vector<double> values;   // each neighbour's value
        std::vector<int64_t> rows;    // each neighbour's position in the index
        std::vector<int64_t> counts;  // each query's number of neighbours
        size_t measured = 0;          // the rows that were measured for all the queries
    };

    // Searches one thread's share of every segment, and returns a collector for each query.
    std::vector<Collector> collect(const Queries& queries, SearchParams params,
                                   ThreadShare share) const {
        const bool is_never_negative =
            first_->quantizer.metric != Metric::dot && !is_compressed(first_->rows);
        std::vector<Collector> collectors;
        collectors.reserve(queries.count);
        for (size_t q = 0; q < queries.count; ++q)
            collectors.emplace_back(q, params.count, params.limit, is_never_negative ? 0 : NAN);
        params.share = share;
        for (const SegmentSearch& part : parts_) part.run(queries, params, collectors.data());
        return collectors;
    }

    // Searches with each thread scanning a share of the rows. A true neighbour is also among the
    // nearest of its own share, so none is lost. The threads start here, because starting them from
    // Python takes a third as long as the scan of a million rows.
    Results search(Queries queries, const SearchParams& params, size_t threads) const {
        require(threads > 0);
        const nb::gil_scoped_release release;
        std::optional<CodeQueryTerms> terms;
        if (const auto* rows = std::get_if<CodedRows>(&first_->rows)) {
            terms.emplace(rows->anchors, queries.dense);
            queries = terms->queries();
        }
        std::vector<std::future<std::vector<Collector>>> helpers;
        for (size_t index = 1; index < threads; ++index) {
            const auto work = [&, index] { return collect(queries, params, {index, threads}); };
            try {
                helpers.push_back(std::async(std::launch::async, work));
            } catch (const std::system_error&) {
                helpers.push_back(std::async(std::launch::deferred, work));
            }
        }
        std::vector<std::vector<Collector>> shares;
        shares.push_back(collect(queries, params, {0, threads}));
        for (auto& helper : helpers) shares.push_back(helper.get());
        return merge(shares, queries.count, params.count);
    }

    // Returns each query's `count` nearest rows among all the threads' collectors, or all if it is
    // 0.
    static Results merge(const std::vector<std::vector<Collector>>& shares, size_t queries,
                         size_t count) {
        Results results;
        for (size_t q = 0; q < queries; ++q) {
            std::vector<Match> matches;
            for (const std::vector<Collector>& collectors : shares) {
                const std::vector<Match>& share_matches = collectors[q].matches();
                matches.insert(matches.end(), share_matches.begin(), share_matches.end());
                results.measured += collectors[q].measured();
            }
            std::sort(matches.begin(), matches.end());
            if (count && matches.size() > count) matches.resize(count);
            for (const Match& match : matches) {
                results.values.push_back(match.value);
                results.rows.push_back(match.row);
            }
            results.counts.push_back(matches.size());
        }
        return results;
    }

    Owners owners_;
    ScanBounds bounds_;
    const Segment* first_ = nullptr;    // the first segment, whose metric and width all share
    std::vector<SegmentSearch> parts_;  // the segments, largest first
};

// Writes the codes and factors of some rows. `errors` holds the two fields of ErrorBounds.
template <class T>
void py_encode_bits(nb::handle quantizer_object, Array2<const T> rows, Array1<const double> added,
                    std::tuple<double, double> errors, Array2<uint8_t> bits,
                    Array2<float> factors) {
    Owners owners;
    const Quantizer quantizer = quantizer_of({quantizer_object, owners});
    const size_t blocks = divide_up(rows.shape(0), block_rows);
    require(rows.shape(1) == quantizer.width &&
            (added.size() == 0 || added.size() == rows.shape(0)));
    require(bits.shape(0) == blocks && bits.shape(1) == quantizer.dimensions() / 8 * block_rows);
    require(factors.shape(0) == blocks && factors.shape(1) == factor_count * block_rows &&
            quantizer.rotation.has_value());
    const nb::gil_scoped_release release;
    quantizer.encode(view(rows), added.size() ? added.data() : nullptr,
                     {std::get<0>(errors), std::get<1>(errors)}, bits.data(), factors.data());
}

// Returns the three arrays of a Rotated for some rows.
template <class T>
nb::tuple py_rotate_rows(nb::handle quantizer_object, Array2<const T> rows) {
    Owners owners;
    const Quantizer quantizer = quantizer_of({quantizer_object, owners});
    require(rows.shape(1) == quantizer.width && quantizer.centre);
    Rotated rotated = [&] {
        const nb::gil_scoped_release release;
        return quantizer.rotate(view(rows));
    }();
    const size_t shape[] = {rows.shape(0), rotated.width};
    return nb::make_tuple(to_array(std::move(rotated.values), 2, shape),
                          to_array(std::move(rotated.squares)),
                          to_array(std::move(rotated.alongs)));
}

// Copies the codes and factors of some rows to consecutive places of new blocks.
void py_gather_codes(nb::handle code_object, Array1<const int64_t> rows, Array2<uint8_t> bits,
                     Array2<float> factors) {
    Owners owners;
    const BinaryCodes codes =
        binary_codes_of({code_object, owners}, 8 * bits.shape(1) / block_rows);
    require(bits.shape(0) * block_rows >= rows.size() && factors.shape(0) == bits.shape(0));
    require(factors.shape(1) == factor_count * block_rows && bits.shape(1) > 0);
    require_below(rows, codes.places);
    const nb::gil_scoped_release release;
    gather_codes(codes, rows.data(), rows.size(), bits.data(), factors.data());
}

}  // namespace

void bind_search(nb::module_& module) {
    const auto exact = nb::arg().noconvert();
    nb::class_<BoundSegment>(module, "BoundSegment").def(nb::init<nb::handle>());
    nb::class_<BoundTexts>(module, "BoundTexts")
        .def(nb::init<nb::handle>())
        .def("at", &BoundTexts::at);
    nb::class_<Searcher>(module, "Searcher")
        .def(nb::init<nb::list, BoundsTuple>())
        .def("nearest", &Searcher::nearest)
        .def("find", &Searcher::find, exact, exact, nb::arg().none());
    module.def("encode_bits", py_encode_bits<float>, exact, exact, exact, exact, exact, exact);
    module.def("encode_bits", py_encode_bits<double>, exact, exact, exact, exact, exact, exact);
    module.def("rotate_rows", py_rotate_rows<float>, exact, exact);
    module.def("rotate_rows", py_rotate_rows<double>, exact, exact);
    module.def("gather_codes", py_gather_codes, exact, exact, exact, exact);
}

}  // namespace lowdim
