// Gathers pieces into packs, and stores each while it fills the next. Calls block.
#pragma once

#include "agent/vault/session.hpp"

namespace vmroam::vault {

class PackWriter {
 public:
  explicit PackWriter(Session& session) : session_(session), objects_(session.objects()), limits_(session.limits()) {}

  void add(Piece piece, ByteView data);
  // Returns how many packs have been stored that no index has yet.
  size_t unindexed_packs() const { return indexes_.size(); }
  // Stores an index of those, and returns its name, or nothing if there are none.
  std::optional<ObjectName> write_index();
  // Stores the last pack, and then does the same.
  std::optional<ObjectName> finish();

 private:
  void end_frame();
  void end_pack();
  void await_put();

  Session& session_;
  Objects& objects_;
  const PackLimits limits_;
  Pack pack_;
  Bytes frame_, sealed_;
  std::vector<Piece> pieces_;
  std::vector<PackIndex> indexes_;
  Task putting_;
};

}  // namespace vmroam::vault
