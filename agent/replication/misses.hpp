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

  // Fetches what `range` lacks, and calls `done` later, once all of it is here or with the error that ends the wait. It
  // gives up silently once `interest` has expired.
  void demand(const View& view, SectorRange range, std::weak_ptr<void> interest, Done done);
  // Fetches `pieces` as far as machines in reach have them, waits for no others, and then calls `done`.
  void fetch_what_there_is(const std::vector<Piece>& pieces, std::weak_ptr<void> interest, Done done);
  // Fetches `range` after what readers wait for, if a holder is in reach on a link that is not metered.
  void read_ahead(const View& view, SectorRange range);
  // Notes pieces that have come into the store.
  void note_arrival(const std::vector<Piece>& pieces);

  // Makes a read of the head fail once it has waited for long, while `run` lives. That pauses a guest that would
  // otherwise give up on the read. Its blocks are still fetched.
  void limit_waits(std::weak_ptr<void> run) { wait_limited_run_ = std::move(run); }
  // Returns whether the blocks of a read that failed so are still to come. Meanwhile other reads of the head fail at
  // once, for QEMU cannot pause while one waits.
  bool owes_blocks() const;

  // Returns whether a reader waits for a block that no machine in reach is known to have.
  bool is_stuck() const { return stuck_; }
  // Returns the holders, all out of reach, that readers are stuck on.
  const std::set<MachineId>& awaited() const { return awaited_; }

  // Makes it look at the waiting readers again soon.
  void wake() { timer_.soon(); }

 private:
  struct Demand {
    View view;
    SectorRange range;
    PieceSet pieces;  // They stand in place of `range` if `is_by_piece`.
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
  // Asks for what a demand lacks. Returns true if it is settled.
  bool serve(Demand& demand, Round& round);
  void end_long_waits();
  void serve_ahead(Round& round);

  const Services services_;
  Replica& replica_;
  std::list<Demand> demands_;
  std::deque<Ahead> ahead_;
  std::weak_ptr<void> wait_limited_run_;
  bool stuck_ = false;
  std::set<MachineId> awaited_;
  Timer timer_;
};

}  // namespace vmroam
