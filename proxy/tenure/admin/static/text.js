// Elements and numbers. Strings become text nodes, so nothing from the API is ever markup.

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter(Boolean));
  return node;
}

export function count(number) {
  return number.toLocaleString("en", { maximumFractionDigits: number < 10 ? 1 : 0 });
}

export function percent(ratio) {
  return ratio === null ? "–" : `${(ratio * 100).toFixed(1)}%`;
}

export function figure(number) {
  const plain = number === 0 || (number >= 0.001 && number < 1e6);
  return plain ? String(Number(number.toPrecision(3))) : number.toExponential(2);
}

export function byteUnit(amount) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(amount, 1)) / 10));
  return [1024 ** power, ["B", "KiB", "MiB", "GiB", "TiB"][power]];
}

export function space(amount, unit) {
  if (unit !== "bytes") return count(amount);
  const [factor, name] = byteUnit(amount);
  return `${Number((amount / factor).toPrecision(3))} ${name}`;
}
