// Checks the candidate pairs of locality-sensitive hashing (LSH): the rows that share a bucket in
// one band of their signatures. It either lists every similar pair, or checks only enough of them
// to find the connected groups. A pair's fingerprints are compared first, and its exact similarity
// is worked out only if they pass and no earlier band has checked it.
#pragma once

#include <optional>
#include <vector>

#include "applications/similarity/similarities.hpp"

namespace lowdim {

// A row looks for matches among the earlier rows of its bucket. If its entry has this bit set, the
// later rows do not look at it in turn.
constexpr uint32_t query_only_bit = uint32_t{1} << 31;

// One band's buckets. Each entry is a 32-bit key above a row number, and equal keys are together.
struct Buckets {
    const uint64_t* entries;      // the buckets' rows, bucket after bucket
    size_t count;                 // the number of entries
    const uint32_t* is_done;      // 1 for each band whose pairs need not be checked again
    Matrix<const uint32_t> keys;  // every row's key in every band

    // Returns whether two rows shared a bucket in a band that is done.
    bool met_earlier(size_t a, size_t b) const {
        uint32_t shared = 0;
        for (size_t band = 0; band < keys.columns; ++band)
            shared |= is_done[band] & (keys[a][band] == keys[b][band]);
        return shared;
    }
};

// Two rows that match, with their similarity.
struct Link {
    int64_t first;
    int64_t second;
    double similarity;
};

// Checks one band's candidate pairs by one of the structs in similarities.hpp.
template <class Similarity>
class PairChecker {
  public:
    using RowFingerprint = typename Similarity::RowFingerprint;
    // A row of the present bucket, with all that is needed to rule out a pair.
    struct Member {
        RowFingerprint fingerprint;
        float allowance;
        uint32_t row;
    };

    PairChecker(const Buckets& buckets, const Similarity& similarity,
                Matrix<const uint64_t> fingerprints, double threshold)
        : buckets_(buckets),
          similarity_(similarity),
          fingerprints_(fingerprints),
          threshold_(threshold) {}

    // Returns the pairs whose similarity reaches the threshold. With a boundary, it returns only
    // those that join a row below the boundary to one that is not.
    std::vector<Link> list_links(std::optional<size_t> boundary = {}) const {
        std::vector<Link> links;
        std::vector<Member> earlier[2];  // the bucket's rows on each side of the boundary
        const auto add_member = [&](const Member& member, bool is_target) {
            const bool side = boundary && member.row >= *boundary;
            const std::vector<Member>& others = earlier[boundary ? !side : side];
            const Member* const end = others.data() + others.size();
            const Member* other = first_that_may_match(member, others.data(), end);
            for (; other < end; other = first_that_may_match(member, other + 1, end)) {
                const double value = new_similarity(member, *other);
                if (value >= threshold_) links.push_back({other->row, member.row, value});
            }
            if (is_target) earlier[side].push_back(member);
        };
        const auto start_bucket = [&] {
            earlier[0].clear();
            earlier[1].clear();
        };
        for_each_member(start_bucket, add_member);
        return links;
    }

    // Joins the groups of similar rows in `parents`, a union-find in which a group's root is its
    // lowest row. Rows that are joined already are never compared, so a bucket of near-copies takes
    // linear time.
    void join_groups(int64_t* parents) const {
        std::vector<Member> singletons;  // the bucket's rows that have matched none so far
        std::vector<Member> joined;      // the rows that the present one has been joined with
        std::vector<std::vector<Member>> groups;  // the bucket's other rows, by group
        const auto root_of = [&](int64_t row) {
            while (parents[row] != row) {
                // Halving the path keeps later searches short.
                parents[row] = parents[parents[row]];
                row = parents[row];
            }
            return row;
        };
        // Joins a row to a group if it matches any of its members. Returns whether it is now in it.
        const auto join = [&](const Member& member, const Member* first, const Member* end) {
            const int64_t member_root = root_of(member.row);
            const int64_t group_root = root_of(first->row);
            const auto matches = [&](const Member& other) {
                return may_match(member, other) && new_similarity(member, other) >= threshold_;
            };
            if (member_root != group_root && std::none_of(first, end, matches)) return false;
            parents[std::max(member_root, group_root)] = std::min(member_root, group_root);
            return true;
        };
        // Joins a row to each earlier row and group that it matches, and merges those into one
        // group.
        const auto add_member = [&](const Member& member, bool is_target) {
            joined.clear();
            for (size_t i = singletons.size(); i-- > 0;) {
                if (!may_match(member, singletons[i])) continue;
                const bool is_joined = join(member, &singletons[i], &singletons[i] + 1);
                if (!is_joined) continue;
                joined.push_back(singletons[i]);
                singletons[i] = singletons.back();
                singletons.pop_back();
            }
            for (size_t g = groups.size(); g-- > 0;) {
                const bool is_joined =
                    join(member, groups[g].data(), groups[g].data() + groups[g].size());
                if (!is_joined) continue;
                // The smaller list is appended to the larger.
                if (groups[g].size() > joined.size()) joined.swap(groups[g]);
                joined.insert(joined.end(), groups[g].begin(), groups[g].end());
                groups[g].swap(groups.back());
                groups.pop_back();
            }
            if (is_target) {
                std::vector<Member>& list = joined.empty() ? singletons : joined;
                list.push_back(member);
            }
            if (!joined.empty()) groups.emplace_back().swap(joined);
        };
        const auto start_bucket = [&] {
            singletons.clear();
            groups.clear();
        };
        for_each_member(start_bucket, add_member);
    }

  private:
    // Calls visit(member, is_target) for each entry, and start_bucket() between buckets.
    // `is_target` says whether later rows are to be compared with this one.
    template <class StartBucket, class Visit>
    void for_each_member(StartBucket start_bucket, Visit visit) const {
        constexpr size_t entries_ahead = 8;  // how far prefetching runs ahead
        const uint64_t* entries = buckets_.entries;
        const auto row_at = [&](size_t at) { return uint32_t(entries[at]) & ~query_only_bit; };
        for (size_t at = 0; at < buckets_.count; ++at) {
            __builtin_prefetch(
                fingerprints_[row_at(std::min(at + entries_ahead, buckets_.count - 1))]);
            if (at > 0 && entries[at] >> 32 != entries[at - 1] >> 32) start_bucket();
            const uint32_t row = row_at(at);
            visit(Member{read_unaligned<RowFingerprint>(fingerprints_[row]),
                         similarity_.allowance(row), row},
                  !(entries[at] & query_only_bit));
        }
    }

    LOWDIM_INLINE bool may_match(const Member& a, const Member& b) const {
        if constexpr (std::is_base_of_v<Cosine, Similarity>)
            return similarity_.may_match(a.fingerprint, b.fingerprint);
        else
            return float(differing_bits(a.fingerprint, b.fingerprint)) <= a.allowance + b.allowance;
    }

    // Returns the first of some rows that may match a member, or else `end`. Nearly all pairs get
    // no further, and as a function of its own this loop keeps the member in registers.
    __attribute__((noinline)) const Member* first_that_may_match(const Member& member,
                                                                 const Member* other,
                                                                 const Member* end) const {
#pragma GCC unroll 2
        for (; other < end; ++other)
            if (__builtin_expect(may_match(member, *other), false)) return other;
        return end;
    }

    // Returns a pair's similarity, or -1 if it is one row twice or an earlier band has checked it.
    double new_similarity(const Member& a, const Member& b) const {
        if (a.row == b.row || buckets_.met_earlier(a.row, b.row)) return -1;
        return similarity_(a.row, b.row);
    }

    Buckets buckets_;
    Similarity similarity_;
    Matrix<const uint64_t> fingerprints_;
    double threshold_;
};

}  // namespace lowdim
