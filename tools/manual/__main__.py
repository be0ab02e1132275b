from tools.manual import DOCS, regenerated

for page in sorted(DOCS.rglob("*.md")):
    old = page.read_text(encoding="utf-8")
    if (new := regenerated(old)) != old:
        page.write_text(new, encoding="utf-8")
        print(f"wrote {page}")
