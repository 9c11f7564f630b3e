from numba.core import config

from dswitch.numerics.caches import kernel_folder


def test_unlike_processors_share_no_folder_of_kernels(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))

    def folder(name, features):
        monkeypatch.setattr(config, "CPU_NAME", name)
        monkeypatch.setattr(config, "CPU_FEATURES", features)
        return kernel_folder.__wrapped__()

    processors = [("znver3", "+avx2"), ("znver3", "-avx2"), ("skylake", "+avx2"), ("znver3", "+avx2")]
    assert len({folder(*processor) for processor in processors}) == len(list(tmp_path.iterdir())) == 3
