// Changes to a VM that only its primary can make, and that any machine may ask it for. It lives on the loop.
#pragma once

#include "agent/mobility/handover.hpp"

namespace vmroam {

namespace wire {
class Amend;
}

class Amendments {
 public:
  Amendments(Replication& replication, Runs& runs, Handover& handover);

  // Calls `done` once the change is durable. Making the same change twice is harmless.
  void apply(const wire::Amend& change, const Handover::Done& done);

 private:
  Replication& replication_;
  Runs& runs_;
  Handover& handover_;
};

}  // namespace vmroam
