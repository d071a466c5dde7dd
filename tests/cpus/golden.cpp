// Prints a hash of what each kernel computes, for CPUs on which Python is not at hand.
// golden.txt holds the right lines, and test_golden.py gets the first of them from the library.
#include <cinttypes>
#include <cstdio>
#include <numeric>
#include <vector>

#include "checking/distances.hpp"
#include "files/delimited.hpp"
#include "projections/gaussian_and_sign.hpp"
#include "projections/hadamard.hpp"
#include "projections/sparse.hpp"
#include "search/one_bit_scan.hpp"
#include "similarity/minhash.hpp"
#include "sketches/counters.hpp"

using namespace lowdim;

namespace {

constexpr uint64_t seed = 1;
constexpr size_t rows = 3;

template <class T>
void print(const std::string& name, const std::vector<T>& values) {
    std::printf("%s %016" PRIx64 "\n", name.c_str(),
                xxh64(values.data(), values.size() * sizeof(T), 0));
}

std::vector<uint64_t> words(uint64_t key, size_t count, uint64_t column = 0) {
    std::vector<uint64_t> found(count + 1);
    fill_streams(key, &column, 0,
                 {reinterpret_cast<uint32_t*>(found.data()), 1, 4 * divide_up(count, 2)});
    found.pop_back();
    return found;
}

// The purposes are numbered in docs/definitions.md.
uint64_t key_for(uint64_t purpose) { return words(seed, 1, purpose)[0]; }

template <class T>
std::vector<T> input(size_t count) {
    std::vector<T> values(count);
    for (size_t i = 0; i < count; ++i) values[i] = T(int(i * 37 % 101) - 50) / 7;
    return values;
}

template <class T>
void projections(const std::string& type) {
    constexpr size_t k = 130, d = 300;
    std::vector<uint64_t> columns(d);
    std::iota(columns.begin(), columns.end(), 0);
    std::vector<T> entries(d * k), out(rows * k);
    const T scale = T(1 / std::sqrt(double(k)));
    fill_entries<NormalEntries, T>(key_for(1), columns.data(), 0, scale, {entries.data(), d, k});
    print("gaussian " + type, entries);
    fill_entries<SignEntries, T>(key_for(2), columns.data(), 0, scale, {entries.data(), d, k});
    print("sign " + type, entries);
    scatter_dense<T>({key_for(3), k, 17}, {input<T>(rows * d).data(), rows, d}, 0,
                     {out.data(), rows, k});
    print("sparse " + type, out);

    for (const size_t width : {200, 784, 4096, 150'000}) {
        const size_t block = std::min<size_t>(width, 65536);
        const std::vector<uint64_t> draws = words(key_for(6), block);
        std::vector<uint32_t> kept(block);
        std::iota(kept.begin(), kept.end(), 0);
        std::sort(kept.begin(), kept.end(), [&](auto a, auto b) { return draws[a] < draws[b]; });
        std::sort(kept.begin(), kept.begin() + k);
        hadamard_project<T>({key_for(5), block, block < 512 ? 4u : 3u, kept.data(), k},
                            {input<T>(rows * width).data(), rows, width}, 0, {out.data(), rows, k});
        print("hadamard " + std::to_string(width) + " " + type, out);
    }
}

void sketches() {
    std::vector<int64_t> keys(1000);
    std::iota(keys.begin(), keys.end(), -500);
    std::vector<uint64_t> hashes(keys.size()), counters(3 * 50), slots(128);
    hash_integers(keys.data(), keys.size(), hashes.data());
    const uint64_t weight = 1;
    const std::vector<uint64_t> salts = words(key_for(15), 3);
    for (size_t row = 0; row < 3; ++row)
        add_to_row<uint64_t>({salts[row], 50, true}, {hashes.data(), &weight, 0, keys.size()},
                             &counters[50 * row]);
    print("count-sketch", counters);
    minhash(key_for(17), hashes.data(), 40, slots.data(), slots.size());
    print("minhash", slots);
}

// Bytes above 127 matter, as char is unsigned on arm64.
void text() {
    const std::string table =
        "0.1,\xC2\xA0-2.5e-3,\"1e300\"\r\n\xE2\x88\x92"
        "7.25,0.12345678901234567890123,4.9e-324\n";
    std::vector<double> numbers(6);
    std::vector<int64_t> records(6);
    const int32_t roles[] = {0, 1, 2};
    parse_table({table.data(), table.data() + table.size()}, {',', '.', true}, roles, 3,
                {{numbers.data(), 2, 3}, {nullptr, 2, 0}, {records.data(), 2, 3}});
    print("csv", numbers);
    const std::string sentence = "na\xC3\xAFve \xE2\x98\x83\tand " + std::string(70, 'x') + " end";
    std::vector<uint64_t> tokens, shingles;
    for (const bool by_character : {false, true})
        add_shingles({sentence.data(), sentence.data() + sentence.size()}, 3, by_character, tokens,
                     shingles);
    print("shingles", shingles);
}

// No public result shows these directly.
void internals() {
    const std::vector<float> values = input<float>(1000);
    print("distance", std::vector{squared_distance(&values[0], &values[500], 333).value});

    constexpr size_t code_bytes = 12;
    const std::vector<uint64_t> codes = words(seed, code_bytes * block_rows / 8);
    std::vector<uint8_t> tables(32 * code_bytes);
    std::vector<float> sums(block_rows);
    fill_tables(values.data(), 8 * code_bytes, tables.data());
    const uint8_t* const table = tables.data();
    scan_block<1>(reinterpret_cast<const uint8_t*>(codes.data()), code_bytes, &table,
                  [&](size_t, size_t row, Vector<float> found) { store(&sums[row], found); });
    print("scan", sums);
}

}  // namespace

int main() {
    projections<float>("float32");
    projections<double>("float64");
    sketches();
    text();
    internals();
}
