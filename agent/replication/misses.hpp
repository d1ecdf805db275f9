// Fetches what readers of one VM are waiting for, and then what they are about to read. It lives on the loop.
// With no holder in reach, they go on waiting. Only a block that is damaged wherever it was makes them fail.
#pragma once

#include <list>

#include "agent/replication/replica.hpp"
#include "policies/holders.hpp"

namespace vmroam {

class Misses {
 public:
  using Done = std::function<void(const Outcome&)>;

  Misses(const Services& services, Replica& replica);

  // Calls `done` once all of `range` is here. Gives up silently once `interest` has expired.
  void demand(const View& view, SectorRange range, std::weak_ptr<void> interest, Done done);
  // Fetches pieces as far as machines in reach have them, and waits for no others.
  void fetch_what_there_is(const std::vector<Piece>& pieces, std::weak_ptr<void> interest, Done done);
  void read_ahead(const View& view, SectorRange range);
  void note_arrival(const std::vector<Piece>& pieces);

  // For a guest that would give up on a read. While `run` lives, a read of the head fails once it has waited for long,
  // which pauses the guest. Its blocks are still fetched.
  void limit_waits(std::weak_ptr<void> run) { impatient_run_ = std::move(run); }
  // True until they are here. Meanwhile other reads of the head fail at once, for QEMU cannot pause while one waits.
  bool owes_blocks() const;

  bool is_stuck() const { return stuck_; }
  // The holders, all out of reach, that readers are stuck on.
  const std::set<MachineId>& awaited() const { return awaited_; }

  void wake() { timer_.soon(); }

 private:
  struct Demand {
    View view;
    SectorRange range;
    PieceSet pieces;  // in place of a range
    bool is_by_piece = false;
    bool is_bulky = false;
    std::weak_ptr<void> interest;
    Done done;
    Instant since{};
    bool is_owed = false;
  };

  struct Ahead {
    View view;
    SectorRange range;
  };

  class Round;

  void step();
  // Returns true if the demand is settled.
  bool serve(Demand& demand, Round& round);
  void end_long_waits();
  void serve_ahead(Round& round);

  const Services services_;
  Replica& replica_;
  std::list<Demand> demands_;
  std::deque<Ahead> ahead_;
  std::weak_ptr<void> impatient_run_;
  bool stuck_ = false;
  std::set<MachineId> awaited_;
  Timer timer_;
};

}  // namespace vmroam
