import sys

import numpy as np
import pytest

from reports.files.onnx import read_network
from verify.errors import InputError

onnx = pytest.importorskip("onnx")
reference = pytest.importorskip("onnx.reference")


def node(operator, inputs, output, **options):
    return onnx.helper.make_node(operator, inputs.split(), [output], **options)


def save(path, nodes, shape=(1, 3), dtype=np.float64, **options):
    random = np.random.default_rng(0)
    shapes = {"W": (4, 3), "Wt": (3, 4), "b": (4,), "V": (2, 4), "c": (2,), "m": (3,), "k": ()}
    values = {name: np.asarray(random.normal(size=size), dtype=dtype) for name, size in shapes.items()}
    values |= {"zero": np.array([0]), "rest": np.array([-1]), "variance": np.full(4, 2, dtype=dtype)}
    kind = onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    graph = onnx.helper.make_graph(
        nodes,
        "network",
        [onnx.helper.make_tensor_value_info("x", kind, shape)],
        [onnx.helper.make_tensor_value_info("y", kind, None)],
        [onnx.numpy_helper.from_array(value, name) for name, value in values.items()],
    )
    onnx.save(onnx.helper.make_model(graph), path, **options)
    return path


FIRST = node("Gemm", "x W b", "h", transB=1)
REST = [node("Relu", "h", "r"), node("Gemm", "r V c", "y", transB=1)]
MERGED = [FIRST, node("Gemm", "h V", "y", transB=1)]
HALF = onnx.numpy_helper.from_array(np.array(0.5))
NETWORKS = {
    "gemm": ([FIRST, *REST], (1, 3), 2),
    "fixed batch": ([FIRST, *REST], (5, 3), 2),
    "alpha and beta": ([node("Gemm", "x Wt b", "h", alpha=0.5, beta=2.0), *REST], ("n", 3), 2),
    "merged": (MERGED, (1, 3), 1),
    "final relu": ([FIRST, node("Relu", "h", "y")], (1, 3), 2),
    "matmul": ([node("Transpose", "W", "T"), node("MatMul", "x T", "p"), node("Add", "b p", "y")], (3,), 1),
    "column": ([node("MatMul", "W x", "h"), node("Relu", "h", "r"), node("Gemm", "V r", "y")], (3, 1), 2),
    "batch norm": ([FIRST, node("BatchNormalization", "h b b b variance", "y")], (1, 3), 1),
    "scaling": (
        [
            node("Constant", "", "half", value=HALF),
            node("Sub", "x m", "a"),
            node("Div", "a m", "d"),
            node("MatMul", "d Wt", "h"),
            node("Relu", "h", "r"),
            node("Mul", "half r", "s"),
            node("Sub", "k s", "y"),
        ],
        (1, 3),
        2,
    ),
    "shapes": (
        [
            node("Shape", "x", "size"),
            node("Gather", "size zero", "batch"),
            node("Concat", "batch rest", "target", axis=0),
            node("Reshape", "x target", "a"),
            node("Unsqueeze", "a zero", "u"),
            node("Squeeze", "u zero", "s"),
            node("Flatten", "s", "f"),
            node("Cast", "f", "d", to=onnx.TensorProto.DOUBLE),
            node("Identity", "d", "i"),
            node("MatMul", "i Wt", "h"),
            *REST,
        ],
        ("n", 1, 3),
        2,
    ),
}


def check(path, shape, layers, dtype=np.float64):
    weights, biases = read_network(path)
    assert len(weights) == len(biases) == layers
    evaluator = reference.ReferenceEvaluator(onnx.load(path))
    for x in np.random.default_rng(1).normal(size=(8, *[1 if n == "n" else n for n in shape])).astype(dtype):
        h = x.reshape(-1, 3)
        for W, b in zip(weights[:-1], biases[:-1], strict=True):
            h = np.maximum(h @ W.T + b, 0)
        (expected,) = evaluator.run(None, {"x": x})
        assert (h @ weights[-1].T + biases[-1]).ravel() == pytest.approx(expected.ravel(), abs=1e-5)


@pytest.mark.parametrize("name", NETWORKS)
def test_matches_the_reference_evaluator(tmp_path, name):
    nodes, shape, layers = NETWORKS[name]
    check(save(tmp_path / "net.onnx", nodes, shape), shape, layers)


def test_float32_in_an_external_file(tmp_path):
    options = {"save_as_external_data": True, "location": "net.data", "size_threshold": 0}
    path = save(tmp_path / "net.onnx", [FIRST, *REST], dtype=np.float32, **options)
    check(path, (1, 3), 2, np.float32)
    (tmp_path / "net.data").write_bytes(b"short")
    with pytest.raises(InputError, match=r"net\.data is damaged"):
        read_network(path)
    (tmp_path / "net.data").unlink()
    with pytest.raises(InputError, match=r"net\.data does not exist"):
        read_network(path)


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        ([node("Tanh", "h", "y")], "Tanh is not supported"),
        ([node("Relu", "h", "y", domain="custom")], r"custom\.Relu is not supported"),
        ([node("Relu", "h", "r"), node("Add", "r h", "y")], "Add joins or starts a branch"),
        ([node("Mul", "h h", "y")], "Mul joins"),
        ([node("Div", "k h", "y")], "Div divides by"),
        ([node("Cast", "h", "y", to=onnx.TensorProto.INT64)], "Cast rounds"),
        ([node("MatMul", "h V", "y")], "MatMul is not a fully connected layer"),
        ([node("Identity", "h", "y"), node("Relu", "y", "r")], "not the end of one chain"),
        ([node("Sub", "k k", "none"), node("Div", "h none", "y")], "NaN or an infinite"),
    ],
)
def test_refuses(tmp_path, nodes, message):
    with pytest.raises(InputError, match=message):
        read_network(save(tmp_path / "net.onnx", [FIRST, *nodes]))


@pytest.mark.parametrize("kept", [0, 100])
def test_truncated(tmp_path, kept):
    path = save(tmp_path / "net.onnx", MERGED)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match="damaged"):
        read_network(path)


def test_names_its_extra(tmp_path, monkeypatch):
    path = save(tmp_path / "net.onnx", MERGED)
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(InputError, match=r"mpcverify\[onnx\]"):
        read_network(path)
