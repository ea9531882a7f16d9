import jax
import numpy as np
import pytest

from rabitq_jax.kernels.common import bit_fields, scan


def bits_of(codes):
    return np.unpackbits(codes, axis=-1, bitorder="little").astype(np.int64)


def case(size, count, query_bits):
    """Random codes and queries, with the largest possible of each in row 0."""
    random = np.random.default_rng(size + count)
    codes = random.integers(256, size=(count, size // 8), dtype=np.uint8)
    levels = random.integers(2**query_bits, size=(3, size))
    codes[0], levels[0] = 255, 2**query_bits - 1
    return codes, levels


SHAPES = [(64, 1), (192, 33), (832, 300), (1536, 70), (4096, 5), (10_240, 31), (65_536, 2)]


@pytest.mark.parametrize(("size", "count"), SHAPES)
def test_bitwise_scan_equals_the_wide_integer_product(backend, size, count):
    codes, levels = case(size, count, 8)
    planes = np.packbits(levels[:, None] >> np.arange(8)[:, None] & 1, -1, bitorder="little")
    np.testing.assert_array_equal(scan.bitwise_scan(planes, codes), levels @ bits_of(codes).T)


@pytest.mark.parametrize(("size", "count"), SHAPES)
def test_fast_scan_equals_a_wide_integer_sum(backend, size, count):
    codes, _ = case(size, count, 1)
    tables = np.random.default_rng(1).integers(64, size=(3, size // 4, 16), dtype=np.uint8)
    tables[0] = scan.MAX_ENTRY
    nibbles = np.stack([codes & 15, codes >> 4], axis=-1).reshape(count, -1)
    expected = tables[:, np.arange(size // 4), nibbles].sum(-1, dtype=np.int64)
    found = scan.fast_scan(tables, scan.pack_blocks(codes))
    np.testing.assert_array_equal(found[:, :count], expected)


def test_kernels_are_custom_calls_that_vmap_over_either_side():
    random = np.random.default_rng(2)
    planes = random.integers(256, size=(2, 3, 1, 16), dtype=np.uint8)
    codes = random.integers(256, size=(4, 5, 16), dtype=np.uint8)
    both = jax.jit(jax.vmap(jax.vmap(scan.bitwise_scan, (None, 0)), (0, None)))
    expected = np.einsum("aqd,bnd->abqn", bits_of(planes[:, :, 0]), bits_of(codes))
    np.testing.assert_array_equal(both(planes, codes), expected)
    assert "custom_call @rabitq_jax" in both.lower(planes, codes).as_text()


@pytest.mark.parametrize("queries", [1, 2])
def test_each_list_can_have_its_own_query(backend, queries):
    random = np.random.default_rng(3)
    planes = random.integers(256, size=(4, queries, 1, 24), dtype=np.uint8)
    codes = random.integers(256, size=(4, 130, 24), dtype=np.uint8)
    expected = np.einsum("lqd,lnd->lqn", bits_of(planes[:, :, 0]), bits_of(codes))
    np.testing.assert_array_equal(jax.jit(jax.vmap(scan.bitwise_scan))(planes, codes), expected)


def test_a_wrong_shape_is_an_error_eagerly_and_under_jit():
    planes, codes = np.zeros((1, 4, 16), np.uint8), np.zeros((2, 8), np.uint8)
    with pytest.raises(ValueError, match=r"codes must be uint8\[any, any, 16\], but is .*2, 8\]"):
        scan.bitwise_scan(planes, codes)
    with pytest.raises(Exception, match="multiple of 8 bytes"):
        jax.jit(scan.bitwise_scan)(planes[..., :4], codes[:, :4]).block_until_ready()
    three = {"planes": planes[[0, 0, 0]], "codes": np.zeros((2, 5, 16), np.uint8)}
    with pytest.raises(ValueError, match="one for each query"):
        scan._BITWISE(three, {}, {"products": ((3, 5), np.int32)})


@pytest.mark.parametrize("bits", range(1, 9))
def test_bit_fields_hold_each_bit_once_with_the_top_ones_first(bits):
    levels = np.random.default_rng(bits).integers(2**bits, size=(2, 96), dtype=np.uint8)
    rows = np.asarray(jax.jit(bit_fields.pack, static_argnums=1)(levels, bits))
    assert rows.shape == (2, 12 * bits)
    top = 1 << bits.bit_length() - 1
    for j in range(96):
        part, byte = divmod(j, 12 * top)
        found = rows[:, byte] >> part * top & 2**top - 1
        np.testing.assert_array_equal(found, levels[:, j] >> bits - top)
    np.testing.assert_array_equal(jax.jit(bit_fields.unpack, static_argnums=1)(rows, bits), levels)
