object_store_sources = files('folder_store.cpp', 'http_client.cpp', 'object_names.cpp', 'open_store.cpp', 'pacing.cpp',
  's3_address.cpp', 's3_answers.cpp', 's3_refusals.cpp', 's3_signer.cpp', 's3_store.cpp', 'send_window.cpp')
object_store_dependencies = [dependency('libcurl'), dependency('libsodium')]
