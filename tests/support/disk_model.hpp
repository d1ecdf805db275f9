// What a small disk should hold. Each sector says where it belongs and which write made it, so any disk can be matched
// against every instant of the history.
#pragma once

#include <fmt/format.h>

#include <cstring>
#include <optional>
#include <set>
#include <vector>

#include "common/error.hpp"
#include "common/hash.hpp"
#include "common/model/ranges.hpp"

namespace vmroam::testing {

class DiskModel {
 public:
  // For each sector, the write that made it; 0 for zeroes.
  using Stamps = std::vector<uint32_t>;
  // For a sector that could not be read.
  static constexpr uint32_t kUnknown = UINT32_MAX;

  explicit DiskModel(Sector sectors) : now_(sectors), durable_(sectors) { remember(); }

  SectorRange whole() const { return {0, now_.size()}; }

  // Returns the data to write, or nothing to write zeroes. It counts once it is acknowledged, but may land before.
  Bytes begin_write(SectorRange range, bool zeroes) {
    unflushed_.push_back({range, zeroes ? 0 : ++last_stamp_});
    apply(now_, unflushed_.back());
    remember();
    Bytes data(zeroes ? 0 : range.bytes());
    for (Sector sector = range.start; sector < range.end && !zeroes; ++sector)
      fill(slice(ByteSpan(data), range, {sector, sector + 1}), sector, last_stamp_);
    return data;
  }
  void acknowledge() { acknowledged_ = unflushed_.size(); }
  // The last write was refused.
  void take_back() {
    unflushed_.pop_back();
    now_ = durable_;
    for (const Write& write : unflushed_) apply(now_, write);
  }
  void flush() {
    durable_ = now_;
    unflushed_.clear();
    acknowledged_ = 0;
  }

  void lose_unflushed() {
    now_ = durable_;
    flush();
  }

  // A takeover or a restore has gone back to an earlier instant.
  void jump_to(const Stamps& disk) {
    now_ = disk;
    flush();
    ++jumps_;
  }
  uint64_t jumps() const { return jumps_; }

  static Stamps stamps_in(ByteView data, SectorRange range) {
    Stamps stamps;
    std::array<uint8_t, kSectorBytes> expected{};
    for (Sector sector = range.start; sector < range.end; ++sector) {
      const ByteView found = slice(data, range, {sector, sector + 1});
      std::memcpy(&stamps.emplace_back(), found.data(), sizeof(uint32_t));
      fill(expected, sector, stamps.back());
      if (std::memcmp(found.data(), expected.data(), kSectorBytes) != 0)
        fail("sector {} holds what nobody wrote there: {:02x}", sector, fmt::join(found.first(16), " "));
    }
    return stamps;
  }

  Stamps expected(SectorRange range) const {
    return {now_.begin() + static_cast<ptrdiff_t>(range.start), now_.begin() + static_cast<ptrdiff_t>(range.end)};
  }
  // True if the whole disk was once exactly so.
  bool was_ever(const Stamps& disk) const { return instants_.contains(fingerprint(disk)); }

  // After a crash the disk must be some instant from the last flush on, or from the last acknowledgement if the page
  // cache survived. The model goes on from that instant.
  void recover(const Stamps& found, bool kept_page_cache) {
    Stamps candidate = durable_;
    std::optional<Stamps> match;
    for (size_t count = 0; count <= unflushed_.size(); ++count) {
      if (count > 0) apply(candidate, unflushed_[count - 1]);
      bool same = !kept_page_cache || count >= acknowledged_;
      for (size_t i = 0; i < found.size() && same; ++i) {
        same = found[i] == candidate[i] || (found[i] == kUnknown && candidate[i] == durable_[i] && candidate[i] != 0);
      }
      if (same) match = candidate;
    }
    if (!match)
      fail("after a crash the disk is no instant from the last {} on. It has\n{}\nand had at the flush\n{}",
           kept_page_cache ? "acknowledged write" : "flush", fmt::join(found, " "), fmt::join(durable_, " "));
    now_ = *match;
    flush();
  }

 private:
  struct Write {
    SectorRange range;
    uint32_t stamp;
  };

  static void fill(ByteSpan out, Sector sector, uint32_t stamp) {
    const uint64_t word = stamp == 0 ? 0 : sector << 32 | stamp;
    std::memcpy(out.data(), &word, sizeof word);
    for (size_t done = sizeof word; done < kSectorBytes; done *= 2) std::memcpy(&out[done], out.data(), done);
  }
  static void apply(Stamps& disk, const Write& write) {
    std::fill_n(&disk[write.range.start], write.range.sectors(), write.stamp);
  }
  static uint64_t fingerprint(const Stamps& disk) {
    return checksum({reinterpret_cast<const uint8_t*>(disk.data()), disk.size() * sizeof(uint32_t)});
  }
  void remember() { instants_.insert(fingerprint(now_)); }

  Stamps now_, durable_;
  std::vector<Write> unflushed_;
  size_t acknowledged_ = 0;
  uint32_t last_stamp_ = 0;
  uint64_t jumps_ = 0;
  std::set<uint64_t> instants_;
};

}  // namespace vmroam::testing
