// A guest's day from one seed: it is moved live, suspended and restored while things break, and then comes the calm.
#pragma once

#include "tests/simulation/actions.hpp"
#include "tests/simulation/model_host.hpp"

namespace vmroam::testing {

class GuestScenario {
 public:
  explicit GuestScenario(uint64_t seed);
  ~GuestScenario();
  // Throws if a promise is broken.
  Tally run();

 private:
  using Command = std::function<const char*(const CoreApi&)>;

  // guest_scenario.cpp: the course of the day, and its faults
  void act();
  // Runs the world, and checks it after each event. Returns whether `done` came to hold.
  bool advance(
      Duration span, const std::function<bool()>& done = [] { return false; });
  void step_guests();
  ModelHost& any_host();
  // Null if no machine has a guest.
  ModelHost* host_of_guest();
  // Nothing if the machine is not up, or has no run.
  static std::optional<Phase> phase_on(const ModelHost& host);
  void strike(ModelHost& host);
  void strike_in_a_phase();
  void crash(ModelHost& host, bool power_cut);
  void kill_qemu(ModelHost& host);
  void start_all();
  void stop_faults();

  // guest_user.cpp: what the user does, and what must come of it
  // Starts a command, and counts it if it succeeds.
  std::shared_ptr<std::optional<Outcome>> begin(ModelHost& host, const Command& command);
  // Waits for it too, and it must succeed.
  void perform(ModelHost& host, const Command& command);
  void resume(ModelHost& host);
  void suspend();
  void pause();
  void write_without_guest(ModelHost& host);
  void read_newest(ModelHost& host);
  void check_calm();
  void check_evening();
  void check_takeover();

  Fleet fleet_;
  Random& random_;
  GuestTruth truth_;
  std::list<ModelHost> hosts_;
  Tally tally_;
};

}  // namespace vmroam::testing
