object_store_sources = files()
object_store_dependencies = []
