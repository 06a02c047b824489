"""Fully connected ReLU networks from ONNX files."""

from pathlib import Path
from typing import Any

import numpy as np

from reports.files.access import check_file, parsing, read_bytes
from reports.files.layers import Chain, Unsupported
from reports.files.limits import check_entries
from verify.arrays import Array
from verify.errors import InputError

_FLOAT, _DOUBLE = 1, 11
_RESHAPES = {"Flatten", "Reshape", "Squeeze", "Unsqueeze"}
_ARITHMETIC = {"Add", "Sub", "Mul", "Div"}
_SUPPORTED = {
    *_RESHAPES,
    *_ARITHMETIC,
    *("Gemm", "MatMul", "Relu", "Neg", "BatchNormalization", "Transpose", "Identity", "Dropout", "Cast"),
}
# Exporters compute weights and target shapes from constants with these.
_ON_CONSTANTS = {*_SUPPORTED, "Constant", "CastLike", "Concat", "Gather", "Slice", "Sqrt", "Reciprocal"}


def read_network(path: Path) -> tuple[list[Array], list[Array]]:
    """Weights (each out by in) and biases, with a ReLU after every layer but the last."""
    data = read_bytes(path)
    try:
        import onnx
    except ImportError:
        raise InputError("", f'{path} needs the onnx package: pip install "mpcverify[onnx]"') from None
    if data.startswith(b"PK"):
        raise InputError("", f"{path} is a checkpoint or archive, not ONNX; export it with torch.onnx.export")
    with parsing(path, "an ONNX model"):
        model = onnx.load_model_from_string(data)
        if not model.graph.output or not model.opset_import:
            raise ValueError("no graph")
        constants = {tensor.name: _tensor(tensor, path) for tensor in model.graph.initializer}
        chain = _read_chain(model, constants, path)
    if not all(np.isfinite(array).all() for array in chain.weights + chain.biases):
        raise InputError("", f"{path}: the weights or biases hold NaN or an infinite value")
    return chain.weights, chain.biases


def _tensor(tensor: Any, path: Path) -> Any:
    from onnx import numpy_helper

    check_entries(tensor.dims, f"{path}: tensor {tensor.name!r}")
    location = next((entry.value for entry in tensor.external_data if entry.key == "location"), None)
    if location is None:
        return numpy_helper.to_array(tensor)
    if Path(location).is_absolute() or ".." in Path(location).parts:
        raise InputError("", f"{path} keeps its weights outside its folder, in {location}")
    try:
        check_file(path.parent / location)
    except InputError as error:
        raise InputError("", f"{path} keeps its weights in a second file, but {error.cause}") from None
    with parsing(path.parent / location, f"the weights of {path.name}"):
        return numpy_helper.to_array(tensor, str(path.parent))


def _read_chain(model: Any, constants: dict[str, Any], path: Path) -> Chain:
    inputs = [value for value in model.graph.input if value.name not in constants]
    if len(inputs) != 1 or len(model.graph.output) != 1:
        counts = f"{len(inputs)} and {len(model.graph.output)}"
        raise InputError("", f"{path}: the network must have one input and one output, but has {counts}")
    sizes = [dimension.dim_value for dimension in inputs[0].type.tensor_type.shape.dim]
    if not sizes or sizes[-1] <= 0:
        raise InputError("", f"{path}: the input has no fixed width; make only its batch axis dynamic")
    shape = tuple(max(size, 1) for size in sizes)
    check_entries(shape, f"{path}: the input")
    # The first axis is a batch, unless only reading the input as one sample (a column, say) fits.
    faults = []
    for batch in dict.fromkeys((shape[0] if len(shape) > 1 else 1, 1)):
        try:
            return _follow(model, inputs[0].name, Chain(shape, batch, str(path)), dict(constants), path)
        except Unsupported as fault:
            faults.append(fault)
    raise InputError("", f"{path}: {faults[0]}")


def _follow(model: Any, current: str, chain: Chain, constants: dict[str, Any], path: Path) -> Chain:
    from onnx.helper import get_attribute_value

    shapes = {current: chain.shape}
    for node in model.graph.node:
        options = {attribute.name: get_attribute_value(attribute) for attribute in node.attribute}
        operator = node.op_type if node.domain in ("", "ai.onnx") else f"{node.domain}.{node.op_type}"
        varying = [name for name in node.input if name and name not in constants]
        try:
            if operator == "Shape":
                shape = shapes[node.input[0]] if varying else constants[node.input[0]].shape
                constants[node.output[0]] = np.array(shape)[options.get("start") : options.get("end")]
            elif operator == "Constant" and "value" in options:
                constants[node.output[0]] = _tensor(options["value"], path)
            elif operator == "CastLike" and node.input[0] in constants:
                constants[node.output[0]] = constants[node.input[0]]
            elif not varying and operator in _ON_CONSTANTS:
                constants[node.output[0]] = _evaluate(node, model, constants)
            elif operator not in _SUPPORTED:
                raise Unsupported(_not_supported(operator))
            elif varying != [current]:
                raise Unsupported("joins or starts a branch, but the network must be one chain of layers")
            else:
                if operator in _RESHAPES:
                    probe = np.zeros(chain.shape, dtype=np.float32)
                    chain.reshape(_evaluate(node, model, {**constants, current: probe}).shape)
                else:
                    operands = [constants.get(name) for name in node.input]
                    _apply(chain, operator, operands, list(node.input).index(current), options)
                current = node.output[0]
                shapes[current] = chain.shape
        except Unsupported as fault:
            name = f" (node {node.name!r})" if node.name else ""
            raise Unsupported(f"the operator {operator}{name} {fault}") from None
    if current != model.graph.output[0].name:
        raise Unsupported("the output is not the end of one chain of layers")
    chain.end_layer()
    return chain


def _not_supported(operator: str) -> str:
    cause = "is not supported: the network must be fully connected, with Relu as its only activation"
    return f"{cause}; leave out a final clip to the input limits" if operator == "Clip" else cause


def _evaluate(node: Any, model: Any, values: dict[str, Any]) -> Any:
    from onnx import helper
    from onnx.reference import ReferenceEvaluator

    feeds = {name: values[name] for name in node.input if name}
    # Only within a graph does the evaluator heed the model's version of the operator.
    inputs = [helper.make_empty_tensor_value_info(name) for name in feeds]
    graph = helper.make_graph([node], "node", inputs, [helper.make_empty_tensor_value_info(node.output[0])])
    version = next(entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx"))
    (result,) = ReferenceEvaluator(graph, opsets={"": version}).run(None, feeds)
    return np.asarray(result)


def _apply(chain: Chain, operator: str, operands: list[Any], position: int, options: dict[str, Any]) -> None:
    """Apply one operator; the chain's tensor is the operand at `position`, and the others are constant."""
    values: list[Any] = [None if value is None else np.asarray(value, dtype=float) for value in operands]
    if position > (1 if operator in ("Gemm", "MatMul", *_ARITHMETIC) else 0):
        raise Unsupported("takes the network's input where a constant belongs")
    if operator == "Relu":
        chain.end_layer()
    elif operator == "Neg":
        chain.scale(-1.0)
    elif operator in _ARITHMETIC:
        _arithmetic(chain, operator, values[1 - position], position)
    elif operator == "MatMul":
        (chain.multiply_left if position else chain.multiply_right)(values[1 - position])
    elif operator == "Gemm":
        _gemm(chain, values, position, options)
    elif operator == "Transpose":
        chain.transpose(options.get("perm") or list(reversed(range(len(chain.shape)))))
    elif operator == "Cast" and options["to"] not in (_FLOAT, _DOUBLE):
        raise Unsupported("rounds to a type other than float32 or float64")
    elif options.get("training_mode") or (operator == "Dropout" and len(values) > 2 and values[2]):
        raise Unsupported("is in training mode; call model.eval() before the export")
    elif operator == "BatchNormalization":
        gain, offset, mean, variance = (v.reshape(-1, *[1] * (len(chain.shape) - 2)) for v in values[1:])
        chain.shift(-mean)
        chain.scale(gain / np.sqrt(variance + options.get("epsilon", 1e-5)))
        chain.shift(offset)


def _arithmetic(chain: Chain, operator: str, constant: Array, position: int) -> None:
    if operator == "Div" and position:
        raise Unsupported("divides by the network's input, which is not affine")
    if operator in ("Mul", "Div"):
        chain.scale(constant if operator == "Mul" else 1 / constant)
    elif operator == "Sub" and position:
        chain.scale(-1.0)
        chain.shift(constant)
    else:
        chain.shift(constant if operator == "Add" else -constant)


def _gemm(chain: Chain, values: list[Any], position: int, options: dict[str, Any]) -> None:
    """alpha A B + beta C, where A or B may be transposed first."""
    transposed = (options.get("transA", 0), options.get("transB", 0))
    if transposed[position]:
        chain.transpose([1, 0])
    matrix = values[1 - position].T if transposed[1 - position] else values[1 - position]
    (chain.multiply_left if position else chain.multiply_right)(matrix)
    chain.scale(options.get("alpha", 1.0))
    if len(values) > 2 and values[2] is not None:
        chain.shift(options.get("beta", 1.0) * values[2])
