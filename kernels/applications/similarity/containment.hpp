// Finds the short sets of which a long one holds a given share. The containment of a short set S in
// a text's set T is |S and T| / |S|.
//
// An inverted index holds enough of each short set's elements that a text which contains the set
// must have a known number of them, which is at least one. Each set that a text's elements lead to
// so many times is then checked exactly.
#pragma once

#include <vector>

#include "applications/similarity/candidate_pairs.hpp"
#include "applications/similarity/punctuation.hpp"

namespace lowdim {

// Sets of hashes, stored one after another.
struct HashSets {
    const int64_t* starts;  // where each set's elements start, and where the last ends
    const uint64_t* elements;
    size_t count;  // the number of sets

    const uint64_t* begin(size_t set) const { return elements + starts[set]; }
    const uint64_t* end(size_t set) const { return elements + starts[set + 1]; }
};

// The short sets in one form of punctuation, and some elements of each in buckets by their lowest
// bits. The short sets have no repeated elements.
struct InvertedIndex {
    HashSets sets;
    const uint8_t* least_hits;  // how many of each set's indexed elements a match must have
    HashSets buckets;           // Their number is a power of two.
    const int64_t* owners;      // the set that each of the buckets' elements is from
    // A Bloom filter of the indexed elements, which stays in the cache and rules out most lookups.
    // An element's lowest bits choose a word, and its highest choose two bits of that word.
    const uint64_t* filter;
    uint64_t filter_mask;  // one less than the number of words

    LOWDIM_INLINE bool may_hold(uint64_t element) const {
        const uint64_t word = filter[element & filter_mask];
        return word >> (element >> 58) & word >> (element >> 52 & 63) & 1;
    }
};

// A set of hashes, with linear probing. The hash 0 marks an empty place, so it is held apart.
class HashTable {
  public:
    // Replaces the contents with these hashes, in a table that is at most a third full.
    void fill(const uint64_t* begin, const uint64_t* end) {
        size_t size = 16;
        while (size < 3 * size_t(end - begin)) size *= 2;
        places_.assign(size, 0);
        has_zero_ = false;
        for (; begin < end; ++begin) {
            places_[place_of(*begin)] = *begin;
            has_zero_ |= *begin == 0;
        }
    }

    bool holds(uint64_t hash) const { return hash ? places_[place_of(hash)] == hash : has_zero_; }

  private:
    // Returns the place that holds a hash, or else the empty one in which it belongs.
    size_t place_of(uint64_t hash) const {
        const size_t mask = places_.size() - 1;
        size_t place = hash & mask;
        while (places_[place] && places_[place] != hash) place = (place + 1) & mask;
        return place;
    }

    std::vector<uint64_t> places_;
    bool has_zero_ = false;
};

// Returns the share of a set's elements that the table holds, or 0 as soon as that cannot reach the
// threshold.
inline double share_held(const HashTable& table, const uint64_t* begin, const uint64_t* end,
                         double threshold) {
    const double size = double(end - begin);
    double most_held = size;
    for (; begin < end; ++begin) {
        if (table.holds(*begin)) continue;
        --most_held;
        if (most_held / size < threshold) return 0;
    }
    return most_held / size;
}

// Searches texts for the short sets, and keeps its working memory from one text to the next.
class ContainmentSearch {
  public:
    explicit ContainmentSearch(double threshold) : threshold_(threshold) {}

    // Appends a link from a text to each short set whose containment in it reaches the threshold.
    // The text's shingles may be repeated.
    void add_links(int64_t text, const std::vector<uint64_t>& shingles, const InvertedIndex& index,
                   std::vector<Link>& links) {
        list_hits(shingles, index);
        bool is_table_filled = false;
        for (size_t first = 0, end = 0; first < hits_.size(); first = end) {
            const int64_t set = hits_[first];
            while (end < hits_.size() && hits_[end] == set) ++end;
            if (end - first < index.least_hits[set]) continue;
            if (!is_table_filled) table_.fill(shingles.data(), shingles.data() + shingles.size());
            is_table_filled = true;
            const double share =
                share_held(table_, index.sets.begin(set), index.sets.end(set), threshold_);
            if (share >= threshold_) links.push_back({text, set, share});
        }
    }

  private:
    // Lists in ascending order the owner of each indexed element, each time that the text has it.
    void list_hits(const std::vector<uint64_t>& shingles, const InvertedIndex index) {
        if (possible_.size() < shingles.size()) possible_.resize(shingles.size());
        uint64_t* end = possible_.data();
        for (const uint64_t shingle : shingles) {
            *end = shingle;
            end += index.may_hold(shingle);
        }
        hits_.clear();
        const HashSets& buckets = index.buckets;
        for (const uint64_t* at = possible_.data(); at < end; ++at) {
            const int64_t* bucket = buckets.starts + (*at & (buckets.count - 1));
            for (int64_t entry = bucket[0]; entry < bucket[1]; ++entry)
                if (buckets.elements[entry] == *at) hits_.push_back(index.owners[entry]);
        }
        std::sort(hits_.begin(), hits_.end());
    }

    double threshold_;
    std::vector<uint64_t> possible_;  // the shingles that the filter does not rule out
    std::vector<int64_t> hits_;
    HashTable table_;
};

// Returns each pair of a text and a short set whose containment in it reaches the threshold, once
// for each form of punctuation in which it does. There is an index for each form.
inline std::vector<Link> find_contained(const std::vector<Text>& texts, ShingleRule rule,
                                        const std::vector<InvertedIndex>& indexes,
                                        double threshold) {
    std::vector<Link> links;
    PunctuatedText punctuated(rule);
    ContainmentSearch search(threshold);
    for (size_t text = 0; text < texts.size(); ++text) {
        punctuated.read(texts[text]);
        for (size_t form = 0; form < indexes.size(); ++form)
            search.add_links(text, punctuated.shingles(form), indexes[form], links);
    }
    return links;
}

}  // namespace lowdim
