vault_link_sources = files('entries.cpp', 'frame_reader.cpp', 'link.cpp', 'mailbox.cpp', 'record.cpp', 'records.cpp',
  'source.cpp', 'vaults.cpp')
