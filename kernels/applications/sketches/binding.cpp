// Binds the sketches' updates. Each py_ function checks its arrays' shapes, and calls a kernel on
// them.
#include <nanobind/stl/vector.h>

#include <numeric>

#include "applications/sketches/frequent_items.hpp"
#include "applications/sketches/heavy_hitters.hpp"
#include "applications/sketches/update_buffer.hpp"

namespace lowdim {
namespace {

// A SketchRow as Python passes it: the salt, the width, and whether keys have signs.
using RowFields = std::tuple<uint64_t, uint32_t, bool>;
using Hashes = Array1<const uint64_t>;

SketchRow row_of(const RowFields& fields) {
    const auto [salt, width, has_signs] = fields;
    require(width > 0 && width < uint32_t{1} << 31);
    return {salt, width, has_signs};
}

template <class Counter>
Updates<Counter> updates_of(const Hashes& hashes, const Array1<const Counter>& weights) {
    require(weights.size() == hashes.size() || weights.size() == 1);
    require(hashes.size() <= INT32_MAX);
    return {hashes.data(), weights.data(), weights.size() > 1, hashes.size()};
}

void py_sketch_slots(RowFields fields, Hashes hashes, Array1<uint32_t> out) {
    require(out.size() == hashes.size());
    const SketchRow row = row_of(fields);
    std::transform(hashes.data(), hashes.data() + hashes.size(), out.data(),
                   [&](uint64_t hash) { return row.slot(hash); });
}

// What py_add_to_rows is given as keys: their hashes, or the bits of integers that are yet to be
// hashed.
enum KeyForm { hashed, unsigned_integers, signed_integers };

template <class Counter>
void py_add_to_rows(std::vector<RowFields> fields, Hashes keys, int form,
                    Array1<const Counter> weights, Array2<Counter> counters) {
    std::vector<SketchRow> rows;
    for (const RowFields& each : fields) {
        rows.push_back(row_of(each));
        require(counters.shape(0) == fields.size() && counters.shape(1) == rows.back().width);
    }
    const auto hash = [&](size_t first, size_t count, uint64_t* out) {
        const uint64_t* from = keys.data() + first;
        if (form == unsigned_integers) return hash_integers(from, count, out);
        if (form == signed_integers)
            return hash_integers(reinterpret_cast<const int64_t*>(from), count, out);
        std::copy_n(from, count, out);
    };
    add_to_rows(rows, hash, updates_of(keys, weights), view(counters));
}

template <class Counter>
size_t py_sum_repeats(Hashes hashes, Array1<const Counter> weights, Array1<int64_t> firsts,
                      Array1<Counter> sums) {
    require(firsts.size() == hashes.size() && sums.size() == hashes.size());
    return sum_repeats_twice(updates_of(hashes, weights), firsts.data(), sums.data());
}

template <class Counter>
void py_sum_by_bucket(Hashes hashes, Array1<const Counter> weights, Array1<Counter> sums) {
    require(sums.size() > 0 && sums.size() <= UINT32_MAX);
    sum_by_bucket(updates_of(hashes, weights), uint32_t(sums.size()), sums.data());
}

// `table` is working memory, with a row of two words for each place.
template <class Counter>
size_t py_sum_by_key(Hashes hashes, Array1<const Counter> weights, Array1<const bool> is_chosen,
                     Array2<uint64_t> table, Array1<int64_t> firsts, Array1<Counter> sums) {
    require(is_chosen.size() > 0 && is_chosen.size() <= UINT32_MAX);
    require(firsts.size() == hashes.size() && sums.size() == hashes.size());
    const size_t places = table.shape(0);
    require(table.shape(1) == 2 && __builtin_popcountll(places) == 1);
    require(places >= 2 * hashes.size());
    return sum_by_key(updates_of(hashes, weights), is_chosen.data(), uint32_t(is_chosen.size()),
                      {reinterpret_cast<NumberedHash*>(table.data()), places}, firsts.data(),
                      sums.data());
}

size_t py_number_hashes(Hashes hashes, Array1<int64_t> numbers, Array1<int64_t> firsts) {
    require(numbers.size() == hashes.size() && firsts.size() == hashes.size());
    require(hashes.size() <= INT32_MAX);
    return number_hashes(hashes.data(), hashes.size(), numbers.data(), firsts.data());
}

// Writes each key's spelling to its row of `out`, which must start as zeros.
void py_spell_keys(Bytes text, Array2<const int64_t> span_array, Bytes kinds, Hashes hashes,
                   size_t longest, size_t prefix, Array2<uint8_t> out) {
    const Matrix<const int64_t> spans = view_spans(span_array, text);
    require(kinds.size() == spans.rows && hashes.size() == spans.rows &&
            out.shape(0) == spans.rows);
    require(prefix <= longest && longest < 1 << 14 &&
            out.shape(1) >= 2 + std::max(longest, prefix + 8));
    const char* begin = view_text(text).begin;
    for (size_t i = 0; i < spans.rows; ++i)
        spell_key({begin + spans[i][0], begin + spans[i][1]}, kinds(i), hashes(i), longest, prefix,
                  view(out)[i]);
}

template <class Counter>
void py_add_spellings(RowFields fields, Hashes hashes, Array1<const Counter> weights,
                      Array2<const uint8_t> spellings, Array2<Counter> buckets) {
    const SketchRow row = row_of(fields);
    require(spellings.shape(0) == hashes.size() && spellings.shape(1) % spelling_unit == 0);
    require(buckets.shape(0) == row.width && buckets.shape(1) % 8 == 1 &&
            buckets.shape(1) / 8 <= spellings.shape(1) && spellings.shape(1) > 0);
    add_spellings(row, updates_of(hashes, weights), view(spellings), view(buckets));
}

// Returns the bytes and integers that some encoded keys stand for.
nb::list py_unpack_keys(Bytes text, Array2<const int64_t> span_array, Bytes kinds) {
    const Matrix<const int64_t> spans = view_spans(span_array, text);
    require(kinds.size() == spans.rows);
    nb::list keys;
    for (size_t i = 0; i < spans.rows; ++i) {
        const char* begin = view_text(text).begin + spans[i][0];
        const size_t size = spans[i][1] - spans[i][0];
        if (kinds(i) == text_key) {
            keys.append(nb::bytes(begin, size));
            continue;
        }
        require(size == sizeof(uint64_t), "an integer key does not have 8 bytes");
        if (kinds(i) == negative_key)
            keys.append(read_unaligned<int64_t>(begin));
        else
            keys.append(read_unaligned<uint64_t>(begin));
    }
    return keys;
}

// The hashes and weights of some buffered updates, as the arrays that the kernels read.
template <class Counter>
struct UpdateColumns {
    std::vector<uint64_t> hashes;
    std::vector<Counter> weights;

    explicit UpdateColumns(const UpdateList<Counter>& list) {
        hashes.reserve(list.updates.size());
        weights.reserve(list.updates.size());
        for (const BufferedUpdate<Counter>& update : list.updates) {
            hashes.push_back(update.hash);
            weights.push_back(update.weight);
        }
    }

    Updates<Counter> updates() const { return {hashes.data(), weights.data(), 1, hashes.size()}; }

    // Sums the weights of most repeated keys, unless they are fractions, whose sum would round
    // differently. Returns the former index of each update that is left.
    std::vector<int64_t> shorten() {
        std::vector<int64_t> firsts(hashes.size());
        if constexpr (std::is_integral_v<Counter>) {
            std::vector<Counter> sums(hashes.size());
            firsts.resize(sum_repeats(updates(), firsts.data(), sums.data()));
            for (size_t i = 0; i < firsts.size(); ++i) hashes[i] = hashes[firsts[i]];
            hashes.resize(firsts.size());
            weights = std::move(sums);
        } else {
            std::iota(firsts.begin(), firsts.end(), 0);
        }
        return firsts;
    }
};

// Returns the number of buckets in all the rows.
size_t bucket_count(const std::vector<RowFields>& rows) {
    size_t count = 0;
    for (const RowFields& fields : rows) count += row_of(fields).width;
    return count;
}

// Adds the updates to rows whose counters lie end to end, and returns the end of the last row.
template <class Counter>
Counter* add_to_flat_rows(const std::vector<RowFields>& rows, Updates<Counter> updates,
                          Counter* counters) {
    for (const RowFields& fields : rows) {
        const SketchRow row = row_of(fields);
        add_to_row(row, updates, counters);
        counters += row.width;
    }
    return counters;
}

template <class Counter>
void py_flush_to_rows(UpdateBuffer& buffer, std::vector<RowFields> rows, Array1<Counter> counters) {
    require(counters.size() == bucket_count(rows));
    buffer.flush<Counter>([&](const UpdateList<Counter>& list) {
        add_to_flat_rows(rows, UpdateColumns(list).updates(), counters.data());
    });
}

// Flushes to the counters of the confirming rows, which are followed by those of the buckets for
// decoding. `longest` and `prefix` are as in spell_key.
template <class Counter>
void py_flush_to_heavy_hitters(UpdateBuffer& buffer, std::vector<RowFields> confirming_rows,
                               std::vector<RowFields> decoding_rows, size_t longest, size_t prefix,
                               Array1<Counter> counters) {
    require(prefix <= longest && longest < 1 << 14);
    const size_t spelling_bytes = 2 + std::max(longest, prefix + 8);
    const size_t padded_bytes = divide_up(spelling_bytes, spelling_unit) * spelling_unit;
    const size_t bucket_size = 8 * spelling_bytes + 1;
    require(counters.size() ==
            bucket_count(confirming_rows) + bucket_count(decoding_rows) * bucket_size);
    buffer.flush<Counter>([&](const UpdateList<Counter>& list) {
        UpdateColumns columns(list);
        const std::vector<int64_t> firsts = columns.shorten();
        const Scratch<uint8_t> spellings(firsts.size() * padded_bytes);
        for (size_t i = 0; i < firsts.size(); ++i) {
            const BufferedUpdate<Counter>& update = list.updates[firsts[i]];
            const Text key{list.text.data() + update.begin, list.text.data() + update.end};
            spell_key(key, uint8_t(update.kind), update.hash, longest, prefix,
                      &spellings[i * padded_bytes]);
        }
        Counter* buckets = add_to_flat_rows(confirming_rows, columns.updates(), counters.data());
        for (const RowFields& fields : decoding_rows) {
            const SketchRow row = row_of(fields);
            add_spellings(row, columns.updates(), {spellings.data(), firsts.size(), padded_bytes},
                          {buckets, row.width, bucket_size});
            buckets += row.width * bucket_size;
        }
    });
}

// Returns the records and the text of the updates with one type of weight.
template <class Weight>
std::tuple<nb::bytes, nb::bytes> contents_of(const UpdateBuffer& buffer) {
    const UpdateList<Weight>& list = buffer.list<Weight>();
    return {nb::bytes(list.updates.data(), list.updates.size() * sizeof(BufferedUpdate<Weight>)),
            nb::bytes(list.text.data(), list.text.size())};
}

void bind_update_buffer(nb::module_& module) {
    const auto unconverted = nb::arg().noconvert();
    nb::class_<UpdateBuffer>(module, "UpdateBuffer")
        .def(nb::init<size_t, bool>(), nb::arg("capacity"), nb::arg("keeps_keys"))
        .def_rw("is_open", &UpdateBuffer::is_open)
        .def("allow", &UpdateBuffer::allow, nb::arg("allowance"), nb::arg("negatives"),
             nb::arg("fractions"))
        .def("add", &UpdateBuffer::add, nb::arg().none(), nb::arg().none())
        .def("__len__", &UpdateBuffer::size)
        .def("copy", [](const UpdateBuffer& buffer) { return buffer; })
        .def("sums",
             [](const UpdateBuffer& buffer) {
                 return std::tuple(int64_t(buffer.list<uint64_t>().sum), buffer.list<double>().sum);
             })
        .def("contents",
             [](const UpdateBuffer& buffer) {
                 return std::tuple(contents_of<uint64_t>(buffer), contents_of<double>(buffer));
             })
        .def("flush_to_rows", py_flush_to_rows<uint64_t>, unconverted, unconverted)
        .def("flush_to_rows", py_flush_to_rows<double>, unconverted, unconverted)
        .def("flush_to_heavy_hitters", py_flush_to_heavy_hitters<uint64_t>, unconverted,
             unconverted, unconverted, unconverted, unconverted)
        .def("flush_to_heavy_hitters", py_flush_to_heavy_hitters<double>, unconverted, unconverted,
             unconverted, unconverted, unconverted);
}

}  // namespace

void bind_sketches(nb::module_& module) {
    define(module, "sketch_slots", py_sketch_slots);
    define(module, "add_to_rows", py_add_to_rows<uint32_t>, py_add_to_rows<uint64_t>,
           py_add_to_rows<double>);
    define(module, "sum_repeats", py_sum_repeats<uint64_t>, py_sum_repeats<double>);
    define(module, "sum_by_bucket", py_sum_by_bucket<uint64_t>, py_sum_by_bucket<double>);
    define(module, "sum_by_key", py_sum_by_key<uint64_t>, py_sum_by_key<double>);
    define(module, "number_hashes", py_number_hashes);
    define(module, "spell_keys", py_spell_keys);
    define(module, "add_spellings", py_add_spellings<uint64_t>, py_add_spellings<double>);
    const auto unconverted = nb::arg().noconvert();
    module.def("unpack_keys", py_unpack_keys, unconverted, unconverted, unconverted);
    bind_update_buffer(module);
}

}  // namespace lowdim
