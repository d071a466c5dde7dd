// Binds the signatures and the search for similar rows. Each py_ function checks its arrays'
// shapes, and calls a kernel on them.
#include <nanobind/stl/optional.h>
#include <nanobind/stl/vector.h>

#include <memory>

#include "applications/similarity/candidate_pairs.hpp"
#include "applications/similarity/containment.hpp"
#include "applications/similarity/kept_rows.hpp"
#include "applications/similarity/minhash.hpp"
#include "applications/similarity/rare_elements.hpp"
#include "core/python_keys.hpp"

namespace lowdim {
namespace {

// Sets as Python passes them: where each starts, and the hashes of all their elements.
using Sets = std::tuple<Array1<const int64_t>, Array1<const uint64_t>>;
// One band as Python passes it: its entries, which bands are done, and every row's keys and
// fingerprint.
using BandFields = std::tuple<Array1<const uint64_t>, Array1<const uint32_t>,
                              Array2<const uint32_t>, Array2<const uint64_t>>;
// Texts as Python passes them: their bytes end to end, and the edges between them.
using Texts = std::tuple<Bytes, Array1<const int64_t>>;
// The fields of a ShingleRule, and those of an InvertedIndex, in order.
using RuleFields = std::tuple<size_t, bool, Bytes>;
using IndexFields = std::tuple<Sets, Bytes, Sets, Array1<const int64_t>, Array1<const uint64_t>>;
// The union-find of PairChecker::join_groups, or None to list the pairs instead.
using Parents = std::tuple<std::optional<Array1<int64_t>>>;

void py_minhash(uint64_t salt, Sets sets, Array2<uint64_t> out) {
    const auto& [starts, elements] = sets;
    require_starts(starts, elements.size());
    require(out.shape(0) == starts.size() - 1 && out.shape(1) < most_slots);
    minhash_sets(salt, starts.data(), elements.data(), view(out));
}

// Writes the signature of each list of keys, unless an item is no key. Returns how many keys came
// before the first such item.
size_t py_minhash_lists(uint64_t salt, nb::list lists, Array1<const int64_t> starts,
                        Array2<uint64_t> out) {
    require_starts(starts, PTRDIFF_MAX);
    require(out.shape(0) == starts.size() - 1 && out.shape(1) < most_slots);
    const size_t total = starts(out.shape(0));
    const std::unique_ptr<uint64_t[]> hashes(new uint64_t[total]);  // A vector would clear them.
    const size_t key_count = hash_nested(lists, total, hashes.get());
    if (key_count < total) return key_count;
    const nb::gil_scoped_release release;
    minhash_sets(salt, starts.data(), hashes.get(), view(out));
    return key_count;
}

// Writes the signature of each set of text keys, which lie between consecutive offsets.
template <class Offset>
void py_minhash_texts(uint64_t salt, Array1<const int64_t> starts, Bytes text,
                      Array1<const Offset> offset_array, Array2<uint64_t> out) {
    require(offset_array.size() > 0);
    const size_t count = offset_array.size() - 1;
    require_starts(starts, count);
    require(out.shape(0) == starts.size() - 1 && out.shape(1) < most_slots);
    const Offset* offsets = offset_array.data();
    Offset descents = 0;  // This takes no branch, so the loop runs in vectors.
    for (size_t i = 0; i < count; ++i) descents |= offsets[i + 1] < offsets[i];
    require(!descents && offsets[0] >= 0 && size_t(offsets[count]) <= text.size(),
            "a span is out of range");
    minhash_texts(salt, starts.data(), view_text(text).begin, offsets, view(out));
}

// Writes the size of each item of a list. Returns false unless each is a list, a tuple, a set or a
// frozenset, which any thread may read. Sets lie far apart in memory, so a loop in Python would
// wait for each in turn.
bool py_set_sizes(nb::list sets, Array1<int64_t> sizes) {
    constexpr size_t sets_ahead = 16;  // how far prefetching runs ahead
    const size_t count = sets.size();
    require(sizes.size() == count);
    for (size_t i = 0; i < count; ++i) {
        __builtin_prefetch(item_of(sets.ptr(), std::min(i + sets_ahead, count - 1)));
        PyObject* set = item_of(sets.ptr(), i);
        if (!PyList_CheckExact(set) && !PyTuple_CheckExact(set) && !PyAnySet_CheckExact(set))
            return false;
        sizes(i) = PyObject_Size(set);
    }
    return true;
}

// Sorts the values from `first` on, and removes their repeats.
void make_set_from(size_t first, std::vector<uint64_t>& values) {
    std::sort(values.begin() + first, values.end());
    values.erase(std::unique(values.begin() + first, values.end()), values.end());
}

// Returns the shingles of all the texts, sorted and without repeats if `as_sets`. Writes where each
// text's shingles end, and a hash of all of them in their original order.
Packed py_shingles(Bytes text, Array2<const int64_t> span_array, size_t length, bool by_character,
                   bool as_sets, Array1<int64_t> ends, Array1<uint64_t> digests) {
    const Matrix<const int64_t> spans = view_spans(span_array, text);
    require(length > 0 && ends.size() == spans.rows && digests.size() == spans.rows);
    const char* begin = view_text(text).begin;
    std::vector<uint64_t> tokens;
    std::vector<uint64_t> shingles;
    for (size_t i = 0; i < spans.rows; ++i) {
        const size_t first = shingles.size();
        add_shingles({begin + spans[i][0], begin + spans[i][1]}, length, by_character, tokens,
                     shingles);
        digests(i) = xxh64(shingles.data() + first, 8 * (shingles.size() - first), 0);
        if (as_sets) make_set_from(first, shingles);
        ends(i) = shingles.size();
    }
    return pack(std::move(shingles));
}

std::vector<Text> view_texts(const Texts& fields) {
    const auto& [bytes, edges] = fields;
    require_starts(edges, bytes.size());
    const char* begin = view_text(bytes).begin;
    std::vector<Text> texts;
    for (size_t i = 1; i < edges.size(); ++i)
        texts.push_back({begin + edges(i - 1), begin + edges(i)});
    return texts;
}

ShingleRule shingle_rule(const RuleFields& fields) {
    const auto& [length, by_character, deleting_forms] = fields;
    require(length > 0 && deleting_forms.size() == 256);
    return {length, by_character, deleting_forms.data()};
}

// Returns the shingles of all the texts in one form of punctuation, sorted and without repeats if
// `as_sets`. Writes where each text's shingles end.
Packed py_shingles_in_form(Texts text_fields, RuleFields rule, size_t form, bool as_sets,
                           Array1<int64_t> ends) {
    const std::vector<Text> texts = view_texts(text_fields);
    require(form < PunctuatedText::most_forms && ends.size() == texts.size());
    PunctuatedText punctuated(shingle_rule(rule));
    std::vector<uint64_t> all;
    for (size_t i = 0; i < texts.size(); ++i) {
        punctuated.read(texts[i]);
        const std::vector<uint64_t>& shingles = punctuated.shingles(form);
        const size_t first = all.size();
        all.insert(all.end(), shingles.begin(), shingles.end());
        if (as_sets) make_set_from(first, all);
        ends(i) = all.size();
    }
    return pack(std::move(all));
}

void py_minhash_bands(Array2<const uint64_t> in, size_t per_band, Array2<uint64_t> keys) {
    require(keys.shape(0) == in.shape(0) && keys.shape(1) * per_band <= in.shape(1));
    minhash_bands(view(in), per_band, view(keys));
}

void py_simhash_bands(Array2<const uint8_t> in, size_t per_band, Array2<uint64_t> keys) {
    require(keys.shape(0) == in.shape(0) && keys.shape(1) * per_band <= 8 * in.shape(1));
    simhash_bands(view(in), per_band, view(keys));
}

// Writes each set's fingerprint.
void py_mark_sets(Sets sets, Array2<uint64_t> fingerprints) {
    const auto& [starts, elements] = sets;
    require_starts(starts, elements.size());
    require(fingerprints.shape(0) == starts.size() - 1 &&
            fingerprints.shape(1) == SetFingerprint{}.size());
    for (size_t set = 0; set < fingerprints.shape(0); ++set) {
        const SetFingerprint fingerprint =
            fingerprint_of_set(elements.data() + starts(set), elements.data() + starts(set + 1));
        std::copy(fingerprint.begin(), fingerprint.end(), view(fingerprints)[set]);
    }
}

ElementCounts element_counts(const Array1<uint32_t>& counts) {
    require(__builtin_popcountll(counts.size()) == 1);
    return {counts.data(), counts.size()};
}

// Adds the elements of some sets to the counts. Each span is where a set begins and ends.
void py_count_elements(Array1<const uint64_t> elements, Array2<const int64_t> span_array,
                       Array1<uint32_t> counts) {
    const Matrix<const int64_t> spans = view_spans(span_array, elements);
    for (size_t set = 0; set < spans.rows; ++set)
        element_counts(counts).add(elements.data() + spans[set][0],
                                   elements.data() + spans[set][1]);
}

// Fills each set's span of `out`, which `place_array` gives, with that set's rarest elements.
void py_rarest_elements(Array1<const uint64_t> elements, Array2<const int64_t> span_array,
                        Array1<uint32_t> counts, Array2<const int64_t> place_array,
                        Array1<uint32_t> out) {
    const Matrix<const int64_t> spans = view_spans(span_array, elements);
    const Matrix<const int64_t> places = view_spans(place_array, out);
    require(places.rows == spans.rows);
    std::vector<uint64_t> ranked;
    for (size_t set = 0; set < spans.rows; ++set) {
        const int64_t count = places[set][1] - places[set][0];
        require(count <= spans[set][1] - spans[set][0]);
        element_counts(counts).list_rarest(elements.data() + spans[set][0],
                                           elements.data() + spans[set][1],
                                           out.data() + places[set][0], count, ranked);
    }
}

// Vectors as Python passes them: the rows, their lengths, and the most bits in which the
// fingerprints of a match may differ.
template <class Rows>
using Vectors = std::tuple<Rows, Array1<const double>, size_t>;

// Each overload returns the similarity that suits what Python passed as the items.
Jaccard similarity_of(const Sets& sets, size_t rows, double threshold) {
    const auto& [starts, elements] = sets;
    require_starts(starts, elements.size());
    require(starts.size() == rows + 1);
    return {starts.data(), elements.data(), threshold};
}

template <class T>
DenseCosine<T> similarity_of(const Vectors<Array2<const T>>& vectors, size_t rows, double) {
    const auto& [values, lengths, bits] = vectors;
    require(lengths.size() == rows && values.shape(0) == rows);
    return {{lengths.data(), bits}, view(values)};
}

template <class T>
SparseCosine<T> similarity_of(const Vectors<Csr<T>>& vectors, size_t rows, double) {
    const auto& [csr, lengths, bits] = vectors;
    const SparseRows<T> values = view(csr);
    require(lengths.size() == rows && values.rows == rows);
    return {{lengths.data(), bits}, values};
}

template <class Items>
auto checker_of(const BandFields& fields, const Items& items, double threshold) {
    const auto& [entries, is_done, keys, fingerprints] = fields;
    const size_t rows = keys.shape(0);
    const auto similarity = similarity_of(items, rows, threshold);
    using Similarity = std::decay_t<decltype(similarity)>;
    require(is_done.size() == keys.shape(1) && fingerprints.shape(0) == rows);
    require(fingerprints.shape(1) == typename Similarity::RowFingerprint{}.size());
    const size_t count = entries.size();
    for (size_t i = 0; i < count; ++i)
        require((uint32_t(entries.data()[i]) & ~query_only_bit) < rows);
    return PairChecker<Similarity>({entries.data(), entries.size(), is_done.data(), view(keys)},
                                   similarity, view(fingerprints), threshold);
}

// Returns a band's similar pairs that have one row on each side of the boundary.
template <class Items>
Packed py_check_across(BandFields fields, Items items, double threshold, size_t boundary) {
    return pack(checker_of(fields, items, threshold).list_links(boundary));
}

// Returns a band's similar pairs, or else, given parents, joins their groups and returns none.
template <class Items>
Packed py_check_band(BandFields fields, Items items, double threshold, Parents parents_field) {
    const auto checker = checker_of(fields, items, threshold);
    const size_t rows = std::get<2>(fields).shape(0);
    const auto& parents = std::get<0>(parents_field);
    if (!parents) return pack(checker.list_links());
    require(parents->size() == rows);
    require_below(*parents, rows);
    checker.join_groups(parents->data());
    return pack(std::vector<Link>{});
}

// Clears the flags of the rows to drop. `members` has the rows of some groups in turn, and `starts`
// where each group begins among them.
template <class Items>
void py_keep_rows(Array1<const int64_t> members, Array1<const int64_t> starts,
                  Array2<const uint32_t> keys, Array2<const uint64_t> fingerprints, Items items,
                  double threshold, Array1<uint8_t> is_kept) {
    const size_t rows = keys.shape(0);
    const auto similarity = similarity_of(items, rows, threshold);
    using Similarity = std::decay_t<decltype(similarity)>;
    require(fingerprints.shape(0) == rows &&
            fingerprints.shape(1) == typename Similarity::RowFingerprint{}.size());
    require(is_kept.size() == rows);
    require_starts(starts, members.size());
    require_below(members, rows);
    const KeptRows<Similarity> kept(view(keys), view(fingerprints), similarity, threshold);
    for (size_t group = 0; group + 1 < starts.size(); ++group)
        kept.choose(members.data() + starts(group), starts(group + 1) - starts(group),
                    is_kept.data());
}

HashSets hash_sets(const Sets& sets) {
    const auto& [starts, elements] = sets;
    require_starts(starts, elements.size());
    return {starts.data(), elements.data(), starts.size() - 1};
}

InvertedIndex inverted_index(const IndexFields& fields) {
    const auto& [set_fields, least_hits, bucket_fields, owners, filter] = fields;
    const HashSets sets = hash_sets(set_fields);
    const HashSets buckets = hash_sets(bucket_fields);
    require(__builtin_popcountll(buckets.count) == 1 && __builtin_popcountll(filter.size()) == 1);
    require(least_hits.size() == sets.count && owners.size() == std::get<1>(bucket_fields).size());
    require_below(owners, sets.count);
    return {sets, least_hits.data(), buckets, owners.data(), filter.data(), filter.size() - 1};
}

// Returns the short sets that each text contains, given their index in each form of punctuation.
Packed py_find_contained(Texts texts, RuleFields rule, const std::vector<IndexFields>& index_fields,
                         double threshold) {
    require(index_fields.size() <= PunctuatedText::most_forms);
    std::vector<InvertedIndex> indexes;
    for (const IndexFields& fields : index_fields) indexes.push_back(inverted_index(fields));
    return pack(find_contained(view_texts(texts), shingle_rule(rule), indexes, threshold));
}

template <class... Items>
void bind_checks(nb::module_& module) {
    define(module, "check_band", py_check_band<Items>...);
    define(module, "check_across", py_check_across<Items>...);
    define(module, "keep_rows", py_keep_rows<Items>...);
}

}  // namespace

void bind_similarity(nb::module_& module) {
    define(module, "minhash", py_minhash);
    define(module, "minhash_texts", py_minhash_texts<int32_t>, py_minhash_texts<int64_t>);
    const auto unconverted = nb::arg().noconvert();
    module.def("minhash_lists", py_minhash_lists, unconverted, unconverted, unconverted,
               unconverted);
    module.def("set_sizes", py_set_sizes, unconverted, unconverted);
    define(module, "shingles", py_shingles);
    define(module, "shingles_in_form", py_shingles_in_form);
    define(module, "band_keys", py_minhash_bands, py_simhash_bands);
    define(module, "find_contained", py_find_contained);
    define(module, "mark_sets", py_mark_sets);
    define(module, "count_elements", py_count_elements);
    define(module, "rarest_elements", py_rarest_elements);
    bind_checks<Sets, Vectors<Array2<const float>>, Vectors<Array2<const double>>,
                Vectors<Csr<float>>, Vectors<Csr<double>>>(module);
}

}  // namespace lowdim
