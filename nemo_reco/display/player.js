// Plays the hits in time: a module is drawn once the clock has passed its first hit.
const scene = document.getElementById("detector"), [button, slider, clock] =
  ["button", "input", "output"].map(tag => document.querySelector(`footer ${tag}`));
const hits = scene.data.findIndex(trace => trace.uid === "hits");
const {size, color: times} = scene.data[hits].marker;
let isPlaying = false;
async function show(now) {
  slider.value = now;
  clock.value = `${Math.round(now)} ns`;
  const sizes = size.map((full, index) => times[index] <= now ? full : 0);
  await Plotly.restyle(scene, {"marker.size": [sizes]}, [hits]);
}
async function play() {
  const end = Number(slider.max), first = slider.value >= end ? 0 : Number(slider.value);
  for (const began = performance.now(); isPlaying; await new Promise(requestAnimationFrame)) {
    const now = Math.min(first + end * (performance.now() - began) / 5000, end);
    await show(now);
    isPlaying &&= now < end;
  }
  button.textContent = "Play";
}
button.onclick = () => {
  if (isPlaying = !isPlaying) { button.textContent = "Pause"; play(); }
};
slider.oninput = () => { isPlaying = false; show(Number(slider.value)); };
