# docker build -t kpca-bids .                     the app, with MRtrix
# docker build -t kpca-bids:fsl --target fsl .    also FSL's flirt and dtifit (non-commercial use only)
ARG BASE=docker.io/library/debian:bookworm-20250520-slim
ARG MICROMAMBA=docker.io/mambaorg/micromamba:2.0.5

FROM ${BASE} AS system
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        python3 libfftw3-double3 libgomp1 libpng16-16 libtiff6 \
 && rm -rf /var/lib/apt/lists/* /var/cache/apt/*

FROM system AS build
# MRtrix is unpacked, not installed: only its two viewers need Qt and OpenGL, which would add 300 MB.
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends python3-venv \
 && cd /tmp && apt-get download 'mrtrix3=3.0.3-3*' && dpkg --extract mrtrix3_*.deb /mrtrix \
 && rm /mrtrix/usr/lib/mrtrix3/bin/mrview /mrtrix/usr/lib/mrtrix3/bin/shview
COPY docker/requirements.txt /tmp/
RUN python3 -m venv /opt/venv \
 && /opt/venv/bin/pip install --no-cache-dir --no-deps --requirement /tmp/requirements.txt
COPY . /src
# The largest libraries ship their own test suites, which nothing imports.
RUN /opt/venv/bin/pip install --no-cache-dir --no-deps --no-build-isolation /src \
 && /opt/venv/bin/pip check \
 && cd /opt/venv/lib/python3*/site-packages \
 && find scipy pandas matplotlib networkx -type d -name tests -prune -exec rm -r {} + \
 && install -D --mode=755 /src/docker/launch /launchers/.launch \
 && for command in /opt/venv/bin/kpca-*; do ln -s .launch "/launchers/${command##*/}"; done \
 && chmod -R a+rX /opt/venv /launchers

FROM system AS app
COPY --from=build /mrtrix/usr/lib/mrtrix3 /usr/lib/mrtrix3
COPY --from=build /mrtrix/usr/share/doc/mrtrix3/copyright /usr/share/doc/mrtrix3/
COPY --from=build /opt/venv /opt/venv
COPY --from=build /launchers /usr/local/bin
ENV PATH=/usr/local/bin:/usr/lib/mrtrix3/bin:/usr/bin:/bin LANG=C.UTF-8
LABEL org.opencontainers.image.title="kpca-bids" \
      org.opencontainers.image.description="Kernel PCA denoising of diffusion MRI, as a BIDS App"
ENTRYPOINT ["/usr/local/bin/kpca-bids"]

FROM ${MICROMAMBA} AS fsl-build
USER root
RUN micromamba create --yes --prefix /opt/fsl \
        --channel https://fsl.fmrib.ox.ac.uk/fsldownloads/fslconda/public/ --channel conda-forge \
        fsl-flirt=2111.4 fsl-fdt=2604.0
COPY docker/extract-fsl /
RUN sh /extract-fsl /opt/fsl /extracted

FROM app AS fsl
COPY --from=fsl-build /extracted /opt/fsl
COPY docker/FSL-NOTICE /opt/fsl/NOTICE
LABEL org.opencontainers.image.description="kpca-bids with FSL: non-commercial use only, see /opt/fsl/NOTICE"

# The last stage is the default target, and that must be the one without FSL.
FROM app
