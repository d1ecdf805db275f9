// Finds damaged blocks before anybody needs them.
#pragma once

#include "agent/replication/replication.hpp"

namespace vmroam {

// Reads the pieces, as far as they are here, and returns those that fail. It blocks.
std::vector<Piece> find_damage(Store& store, const std::vector<Piece>& pieces);

// Reads the whole store slowly, every `scrub_every`, and mends what it can from peers. It lives on the loop.
class Scrub {
 public:
  explicit Scrub(Replication& replication);

  void follow_config();

 private:
  void step();
  void mend(const std::vector<Piece>& damaged);

  Replication& replication_;
  const Services& services_;
  bool reading_ = false;
  // A pass begins anywhere and wraps round, so that a machine that is never up for long still covers all.
  Piece next_;
  uint64_t bytes_left_ = 0;
  const std::shared_ptr<char> interest_ = std::make_shared<char>();
  Alarm alarm_;
};

}  // namespace vmroam
