// Going on with a VM without its primary, and what that would leave behind. core_api.hpp says how it may be used.
#pragma once

#include "agent/api/core_api.hpp"

namespace vmroam {

class TakeoverApi : public CoreApi {
 public:
  explicit TakeoverApi(const CoreApi& api) : CoreApi(api) {}

  // True unless the VM's primary, its newest map and all its blocks are in reach.
  bool is_needed(VmId vm) const;
  // Says the same, after the machines have had a few seconds to answer.
  bool is_needed_after_probe(VmId vm, Reporter& reporter) const;
  // Returns sentences that say where a takeover would go on from, and what it would leave behind; or "" if no
  // checkpoint is complete in reach.
  std::string describe(VmId vm) const;
  // Gives those sentences as a notice, and makes this machine the primary.
  void take_over(VmId vm, Reporter& reporter) const;

  // If a takeover that wrote nothing has passed over newer work, fetches that work and goes on from it. Throws if there
  // is such work and that fails.
  void go_on_from_work_ahead(VmId vm, Reporter& reporter) const;
  // Gives a notice if a machine that has not been heard may have taken the VM over. `before` is its record at the
  // command's start: if the VM has changed hands since, somebody has just spoken for it.
  void warn_of_unheard_takeover(const VmRecord& before, Reporter& reporter) const;
};

}  // namespace vmroam
