// Unpacks an array that packing.py packed.
"use strict";

async function unpack(text) {
  const characters = atob(text);
  const deflated = new Uint8Array(characters.length);
  for (let k = 0; k < deflated.length; k++) deflated[k] = characters.charCodeAt(k);
  const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = planes.length / 4;
  const values = new Float64Array(count);
  const halves = new Uint32Array(values.buffer);
  for (let k = 0, upper = 0; k < count; k++) {
    let difference = 0;
    for (let plane = 0; plane < 4; plane++) difference |= planes[plane * count + k] << (8 * plane);
    upper = (upper + difference) >>> 0;
    halves[2 * k + 1] = upper;
  }
  return values;
}
