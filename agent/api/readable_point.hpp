// Choosing the checkpoint that a command reads, and keeping it readable. core_api.hpp says how it may be used.
#pragma once

#include "agent/api/core_api.hpp"

namespace vmroam {

// A checkpoint whose blocks are all in reach, and are kept for as long as this lives.
class ReadablePoint : private CoreApi {
 public:
  // Takes the snapshot, branch or automatic checkpoint of that name, or throws. With no name it takes the newest
  // checkpoint that there is, or, if that is out of reach, the newest that is not; caveat() then says so. Unless it is
  // to `insist`, it does not mind blocks that are out of reach.
  ReadablePoint(const CoreApi& api, VmId vm, const std::string& name, Reporter& reporter, bool insist = true);
  ReadablePoint(const ReadablePoint&) = delete;
  ReadablePoint& operator=(const ReadablePoint&) = delete;
  ~ReadablePoint() { release(); }

  const CheckpointPtr& checkpoint() const { return checkpoint_; }
  // Returns a sentence that says why newer work may exist, or "".
  const std::string& caveat() const { return caveat_; }
  // True if a newer checkpoint is known to exist.
  bool is_outdated() const { return outdated_; }

 private:
  void take_named(const std::string& name);
  void take_newest(const Term& term);
  Outcome try_pin(const CheckpointPtr& checkpoint);
  CheckpointPtr fetch_map(MachineId holder, const CheckpointId& label = {});
  void release();

  Reporter& reporter_;
  const VmId vm_;
  const bool insist_;
  CheckpointPtr checkpoint_;
  std::string pin_;
  std::string caveat_;
  bool outdated_ = false;
};

}  // namespace vmroam
