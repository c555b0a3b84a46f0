const lost = document.getElementById("lost");
let shown = "";

async function refresh() {
  const request = new AbortController();
  const timer = setTimeout(() => request.abort(), 5000);
  try {
    const response = await fetch(location.href, { signal: request.signal });
    if (!response.ok) throw new Error(response.status);
    const text = await response.text();
    if (text !== shown) {
      const page = new DOMParser().parseFromString((shown = text), "text/html");
      document.querySelector("main").replaceWith(page.querySelector("main"));
    }
    lost.hidden = true;
  } catch {
    lost.hidden = false;
  }
  clearTimeout(timer);
  setTimeout(refresh, 1500);
}

setTimeout(refresh, 1500);
