// Gathers pieces into packs, and stores each while it fills the next. Calls block.
#pragma once

#include <deque>

#include "agent/vault/session.hpp"

namespace vmroam::vault {

class PackWriter {
 public:
  explicit PackWriter(Session& session) : session_(session), objects_(session.objects()), limits_(session.limits()) {}

  void add(Piece piece, ByteView data);
  void add_unnamed(ByteView data);
  // Stores an overlay that gives these names to the data at these sectors of `holder`. They must not overlap.
  void add_overlay(const Pack& holder, const std::map<uint32_t, Piece>& pieces);
  // Stores what has been added, though that fills no pack.
  void end_pack();
  // Waits until no more than `most` puts are under way.
  void await_puts(size_t most);
  // Returns the packs that have been stored, or are being stored, and that no index has yet.
  const std::vector<PackIndex>& unindexed() const { return indexes_; }
  // Stores an index of those, and returns its name, or nothing if there are none.
  std::optional<ObjectName> write_index();
  // Stores the last pack, and then does the same.
  std::optional<ObjectName> finish();

 private:
  void end_frame();
  void store(const Pack& pack, const std::vector<Piece>& pieces, Bytes sealed);

  Session& session_;
  Objects& objects_;
  const PackLimits limits_;
  Pack pack_;
  Bytes frame_, sealed_;
  std::vector<Piece> pieces_;
  std::vector<PackIndex> indexes_;
  std::deque<Task> putting_;
};

}  // namespace vmroam::vault
