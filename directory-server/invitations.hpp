// Lets one new machine in for each token. It lives on the loop. It knows only the public half of a token's key.
#pragma once

#include "common/link/mesh.hpp"

namespace vmroam {

class Invitations {
 public:
  static constexpr const char* kSchema =
      "CREATE TABLE invitations (key BLOB PRIMARY KEY, inviter INTEGER NOT NULL, expires_ms INTEGER NOT NULL,"
      " used_by INTEGER NOT NULL);";

  // Starts to take invitations from members, and requests to join from their bearers. The database must have kSchema's
  // table.
  Invitations(Loop& loop, RecordDatabase& database, Catalog& catalog, Mesh& mesh);

 private:
  void invite(const Incoming& incoming);
  void admit(const PublicKey& token_key, const Member& newcomer);
  void admit_invited_keys();

  Loop& loop_;
  RecordDatabase& database_;
  Catalog& catalog_;
  Mesh& mesh_;
};

}  // namespace vmroam
